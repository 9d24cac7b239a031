/* ---- The costs that fall on one digit at a time ----
 *
 * A choice has a score at each step, and a change of choice has a cost. The shortest path of each
 * digit through those bounds what is still to come. The search adds up, for each choice, by how
 * much it lengthens that path, which is never negative. */

/* A choice's place (see the squares below), and the switching costs that the squares leave. */
#if PFX_SCALED
#define PFX_PLACE(s, k, d, choice) (s)->place[k][d][choice]
#define PFX_CHANGE(s, k, d) (s)->change[k][d]
#elif PFX_CONVEX
#define PFX_PLACE(s, k, d, choice) pfx_place[d][choice]
#define PFX_CHANGE(s, k, d) pfx_change[d]
#else
#define PFX_CHANGE(s, k, d) pfx_change[d]
#endif

/* The bounds see only so much of a dear price. The rest is charged when its step is taken. */
#if PFX_CLIPS
#define PFX_CLIPPED(a) ((a) > PFX_CLIP ? PFX_CLIP : (a) < -PFX_CLIP ? -PFX_CLIP : (a))
#else
#define PFX_CLIPPED(a) (a)
#endif

#if PFX_MODE_PRICED || (PFX_CHOICE_PRICED && PFX_CLIPS)
/* The least of a row of prices on the modes. */
static inline pfx_real pfx_cheapest(const pfx_real *price)
{
    pfx_real least = price[0];
    for (int i = 1; i < PFX_MODES; i++) least = price[i] < least ? price[i] : least;
    return least;
}
#endif

/* The price of a choice at step k. */
static inline pfx_real pfx_price_of(const pfx_state *s, int k, int d, int choice)
{
    pfx_real price = 0;
    (void)s, (void)k, (void)d, (void)choice;
#if PFX_LEVEL_PRICED
    price += PFX_CLIPPED(pfx_row(s, PFX_LEVEL_PRICE, k)[d] * pfx_levels[d][choice]);
#endif
#if PFX_CHOICE_PRICED
    price += PFX_CLIPPED(pfx_row(s, PFX_MODE_PRICE, k)[choice]);
#endif
    return price;
}

/* Fill `ahead` and `to_go`. The scores are the prices, and the slopes if `sloped`. */
static void pfx_lay_paths(pfx_state *s, int sloped)
{
    (void)sloped;
    s->scored = 1;
    for (int k = PFX_HORIZON - 1; k >= 0; k--)
        for (int d = 0; d < PFX_DIGITS; d++) {
            pfx_real *ahead = s->ahead[k][d];
            PFX_FOR(i, PFX_CHOICES) {
                pfx_real score = pfx_price_of(s, k, d, i);
#if PFX_CONVEX
                if (sloped)
                    PFX_FOR(j, PFX_WIDTH)
                        score += s->slope[k][d * PFX_WIDTH + j] * PFX_PLACE(s, k, d, i)[j];
#endif
                s->overflow |= !pfx_sound(score);
                ahead[i] = score + (k + 1 < PFX_HORIZON ? s->to_go[k + 1][d][pfx_after(i)] : 0);
            }
            PFX_FOR(before, PFX_BEFORE) {
                pfx_real least = PFX_BARRED;
                PFX_FOR(i, PFX_CHOICES) {
                    pfx_real length = PFX_CHANGE(s, k, d)[before][i] + ahead[i];
                    least = length < least ? length : least;
                }
                s->to_go[k][d][before] = least;
            }
        }
}
