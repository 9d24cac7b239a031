/* ---- Bounds, constraints, terminal sets and guards ---- */

/* What the rows that hold at one of two moments charge at time k: PFX_BARRED if a hard one is
 * passed by more than round-off. A lenient search adds up such violations instead. Those, and
 * dear charges, go straight to the sums of the path. */
PFX_INLINE pfx_real pfx_limits(pfx_state *s, int k, int mode, int on_state, const pfx_real *x,
                               const pfx_real *x0)
{
    pfx_real charge = 0;
    (void)x0;
    for (int j = 0; j < PFX_ROWS; j++) {
        const pfx_limit *row = &pfx_rows[j];
        if (row->on_state != on_state || (row->mode >= 0 && row->mode != mode)) continue;
        if (row->ending && k < PFX_HORIZON) continue;
        pfx_real value = pfx_dot(pfx_H[j], x) + PFX_OF(pfx_shift, mode)[j];
        pfx_real below = pfx_row(s, row->low, k)[row->column] - value;
        pfx_real above = value - pfx_row(s, row->high, k)[row->column];
        pfx_real excess = below > above ? below : above;
        if (excess <= 0) continue;
#if PFX_TIERS
        if (row->tier >= 0) {
            pfx_real size = row->size + PFX_ABS(value);
            PFX_FOR(i, PFX_STATES) size += PFX_ABS(pfx_H[j][i]) * (PFX_ABS(x[i]) + PFX_ABS(x0[i]));
            pfx_real error = PFX_ROUND_OFF * size;
            if (excess <= error) continue;
#if PFX_HARD
            if (row->tier == PFX_DEAR && !s->lenient) return PFX_BARRED;
#endif
            pfx_cost *path = &s->floor[k + !on_state];
            charge += pfx_add_to(s, path, row->tier, row->rate * excess, row->rate * error);
            continue;
        }
#endif
        charge += row->rate * excess;
        s->overflow |= !pfx_sound(charge);
    }
    return charge;
}
