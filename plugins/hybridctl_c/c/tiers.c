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
        if (PFX_HARD && t == PFX_TIERS - 1) return gap > 0;
        saved += gap;
    }
    return a->base < b->base + saved;
}

/* Add an amount, which is right to within `error`, to a sum. Returns what the base is charged:
 * nothing, or PFX_BARRED on overflow. */
static inline pfx_real pfx_add_to(pfx_state *s, pfx_cost *cost, int t, pfx_real amount,
                                  pfx_real error)
{
    cost->sum[t] += amount;
    cost->error[t] += error;
    if (pfx_sound(cost->sum[t])) return 0;
    s->overflow = 1;
    return PFX_BARRED;
}

#if PFX_DEAR
/* Likewise, to the sum for amounts of that size. An ordinary one is left to the base. */
static pfx_real pfx_add(pfx_state *s, pfx_cost *cost, pfx_real amount, pfx_real error)
{
    int t = -1;
    PFX_FOR(i, PFX_DEAR) t += amount > pfx_tier_from[i];
    return t < 0 ? amount : pfx_add_to(s, cost, t, amount, error);
}
#endif

#if PFX_CLIPS
/* What the prices of a choice at step k lose by PFX_CLIPPED. */
static pfx_real pfx_clipped_off(const pfx_state *s, int k, int d, int choice)
{
    pfx_real level = 0, mode = 0;
    (void)s, (void)k, (void)d, (void)choice;
#if PFX_LEVEL_PRICED
    level = pfx_row(s, PFX_LEVEL_PRICE, k)[d] * pfx_levels[d][choice];
#endif
#if PFX_CHOICE_PRICED
    mode = pfx_row(s, PFX_MODE_PRICE, k)[choice];
#endif
    return (level - PFX_CLIPPED(level)) + (mode - PFX_CLIPPED(mode));
}

/* Charge what step k of the path has lost that way, less the least that any choice loses. So no
 * amount is negative, and the sums so far bound those of the whole plan. */
static pfx_real pfx_add_clipped(pfx_state *s, int k, int mode)
{
    pfx_cost *cost = &s->floor[k + 1];
    pfx_real charge = 0, amount;
    (void)mode;
    for (int d = 0; d < PFX_DIGITS; d++) {
        int choice = s->run[k + 1][d].choice;
        pfx_real own = pfx_clipped_off(s, k, d, choice), least = own;
        for (int i = 0; i < pfx_choices[d]; i++)
            if ((amount = pfx_clipped_off(s, k, d, i)) < least) least = amount;
        charge += pfx_add(s, cost, own - least, PFX_ROUND_OFF * (own - least));
        amount = pfx_change_clipped_off[d][pfx_after(s->run[k][d].choice)][choice];
        charge += pfx_add(s, cost, amount, PFX_ROUND_OFF * amount);
    }
#if PFX_MODE_PRICED
    pfx_real price = pfx_row(s, PFX_MODE_PRICE, k)[mode], cheapest = s->cheapest[k];
    amount = (price - PFX_CLIPPED(price)) - (cheapest - PFX_CLIPPED(cheapest));
    charge += pfx_add(s, cost, amount, PFX_ROUND_OFF * amount);
#endif
    return charge;
}
#endif
