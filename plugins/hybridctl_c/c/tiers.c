/* ---- Costs too far apart in size for one sum ----
 *
 * In one number, a price of 1e9 that every plan pays would leave no digit for the tracking cost.
 * So each size of charge has a sum of its own, and two costs are compared by the differences of
 * those. The last sum, if there are hard limits, is their violation, which outweighs any cost. */

/* Whether a is less than b. Sums that differ by no more than their round-off count as equal. */
static inline int pfx_less(const pfx_cost *a, const pfx_cost *b)
{
    pfx_real saved = 0;
    PFX_FOR(t, PFX_TIERS) {
        pfx_real gap = b->sum[t] - a->sum[t];
        if (gap == 0 || PFX_ABS(gap) <= a->error[t] + b->error[t]) continue;
        if (!(a->base < PFX_HUGE && b->base < PFX_HUGE)) break;
#if PFX_HARD
        if (t == PFX_TIERS - 1) return gap > 0;
#endif
        saved += gap;
    }
    return a->base < b->base + saved;
}

/* The least of a digit's choices that is less than `bar`, or -1. */
PFX_APART int pfx_least(const pfx_cost *open, const pfx_cost *bar)
{
    int choice = -1;
    PFX_FOR(i, PFX_CHOICES)
        if (open[i].base < PFX_HUGE && pfx_less(&open[i], bar)) bar = &open[choice = i];
    return choice;
}

/* Add an amount, which is right to within `error`, to a sum. Returns what the base is charged:
 * nothing, or PFX_BARRED on overflow. */
static inline pfx_real pfx_add_to(pfx_state *s, pfx_cost *cost, int t, pfx_real amount,
                                  pfx_real error)
{
    cost->sum[t] += amount;
    cost->error[t] += error + PFX_ROUND_OFF / 8 * PFX_ABS(cost->sum[t]); /* the addition's own */
    if (pfx_sound(cost->sum[t])) return 0;
    s->overflow = 1;
    return PFX_BARRED;
}

#if PFX_CLIPS
/* The sum for amounts of some size, or -1 for the base. */
static int pfx_tier_of(pfx_real amount)
{
    int t = -1;
    PFX_FOR(i, PFX_DEAR) t += PFX_ABS(amount) > pfx_tier_from[i];
    return t;
}

/* Add an amount to the sum for its size. Returns what the base is charged. */
static pfx_real pfx_add(pfx_state *s, pfx_cost *cost, pfx_real amount)
{
    int t = pfx_tier_of(amount);
    return t < 0 ? amount : pfx_add_to(s, cost, t, amount, PFX_ROUND_OFF * PFX_ABS(amount));
}

#if PFX_LEVEL_PRICED || PFX_MODE_PRICED || PFX_CHOICE_PRICED
/* Likewise for what a price loses by PFX_CLIPPED, less what the least of its rivals loses. That is
 * never negative, so the sums so far bound those of the whole plan. */
static pfx_real pfx_add_price(pfx_state *s, pfx_cost *cost, pfx_real price, pfx_real least)
{
    price -= PFX_CLIPPED(price);
    least -= PFX_CLIPPED(least);
    if (price == least) return 0;
    if (pfx_tier_of(price) == pfx_tier_of(least)) return pfx_add(s, cost, price - least);
    return pfx_add(s, cost, price) + pfx_add(s, cost, -least); /* one would swamp the other */
}
#endif

/* Charge what the bounds have not seen of the prices and switching costs at step k of the path. */
static pfx_real pfx_add_clipped(pfx_state *s, int k, int mode)
{
    pfx_cost *cost = &s->floor[k + 1];
    pfx_real charge = 0;
    (void)mode;
    for (int d = 0; d < PFX_DIGITS; d++) {
        int before = pfx_after(s->run[k][d].choice), choice = s->run[k + 1][d].choice;
        charge += pfx_add(s, cost, pfx_change_clipped_off[d][before][choice]);
#if PFX_LEVEL_PRICED
        pfx_real rate = pfx_row(s, PFX_LEVEL_PRICE, k)[d];
        pfx_real own = rate * pfx_levels[d][choice], least = own;
        for (int i = 0; i < pfx_choices[d]; i++) {
            pfx_real other = rate * pfx_levels[d][i];
            least = other < least ? other : least;
        }
        charge += pfx_add_price(s, cost, own, least);
#endif
    }
#if PFX_MODE_PRICED || PFX_CHOICE_PRICED
    const pfx_real *price = pfx_row(s, PFX_MODE_PRICE, k);
#if PFX_MODE_PRICED
    charge += pfx_add_price(s, cost, price[mode], s->cheapest[k]);
#else
    charge += pfx_add_price(s, cost, price[mode], pfx_cheapest(price));
#endif
#endif
    return charge;
}
#endif
