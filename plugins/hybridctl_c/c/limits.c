/* ---- Bounds, constraints, terminal sets and guards ---- */

/* What the rows that hold at one of two moments charge at time k: PFX_BARRED if a hard one is
 * passed by more than round-off. A lenient search adds up such violations instead. */
PFX_INLINE pfx_real pfx_limits(pfx_state *s, int k, int mode, int on_state, const pfx_real *x,
                               const pfx_real *x0)
{
    pfx_real charge = 0;
    (void)x0, (void)on_state;
#if 5 > PFX_ROWS
#if defined(__clang__) && !defined(__OPTIMIZE_SIZE__)
#pragma unroll 4 /* the rows then become constants */
#endif
#endif
    for (int j = 0; j < PFX_ROWS; j++) {
        const pfx_limit *row = &pfx_rows[j];
#if PFX_ON_STEPS && PFX_ON_STATES
        if (row->on_state != on_state) continue;
#endif
#if PFX_GUARDS
        if (row->mode >= 0 && row->mode != mode) continue;
#endif
#if PFX_ENDING
        if (row->ending && k < PFX_HORIZON) continue;
#endif
        pfx_real value = pfx_dot(pfx_H[j], x);
#if PFX_SHIFTED
        value += PFX_OF(pfx_shift, mode)[j];
#elif !PFX_GUARDS
        (void)mode;
#endif
        pfx_real below = PFX_SIDE_OF(s, row, low, k) - value;
        pfx_real above = value - PFX_SIDE_OF(s, row, high, k);
        pfx_real excess = below > above ? below : above;
        if (excess <= 0) continue;
#if PFX_TIERS || PFX_HARD
        if (row->tier >= 0) {
            pfx_real size = row->size + PFX_ABS(value);
            for (int i = 0; i < PFX_STATES; i++)
                size += PFX_ABS(pfx_H[j][i]) * (PFX_ABS(x[i]) + PFX_ABS(x0[i]));
            pfx_real error = PFX_ROUND_OFF * size;
            if (excess <= error) continue;
#if PFX_TIERS
#if PFX_HARD
            if (row->tier == PFX_DEAR && !s->lenient) return PFX_BARRED;
#endif
            pfx_cost *path = &s->floor[k + !on_state];
            charge += pfx_add_to(s, path, row->tier, row->rate * excess, row->rate * error);
#else
            if (!s->lenient) return PFX_BARRED;
            if (s->lenient == 1) charge += PFX_DEARLY * row->rate * (excess + error);
            else if ((s->leeway[k + !on_state] -= row->rate * (excess - error)) < 0)
                return PFX_BARRED;
#endif
            continue;
        }
#endif
#if PFX_SOFT
        charge += row->rate * excess;
        s->overflow |= !pfx_sound(charge);
#endif
    }
    return charge;
}
