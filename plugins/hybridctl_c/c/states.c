/* ---- A step of a plant with no input ---- */

#define PFX_STATE_AT(s, k) ((s)->x[k])

static inline void pfx_start_at(pfx_state *s, const pfx_real *x)
{
    PFX_FOR(i, PFX_STATES) s->x[0][i] = x[i];
}

/* Take step k of the path. Returns the costs of the states that it settles. */
static inline pfx_real pfx_advance(pfx_state *s, int k, int mode)
{
    pfx_real cost = 0, next[PFX_STATES];
    pfx_drift(s, k, mode, next);
    pfx_add_motion(PFX_A_OF(s, k, mode), s->x[k], next);
    pfx_add_pushes(s, k, next);
    PFX_FOR(i, PFX_STATES) s->x[k + 1][i] = next[i];
#if !PFX_CONVEX
#if PFX_WEIGHT_MODES > 1
    cost += pfx_tracking(s, k, s->x[k], PFX_NOW(pfx_G, s, k)[mode]);
#endif
    if (k + 1 == PFX_HORIZON) cost += pfx_tracking(s, k + 1, s->x[k + 1], pfx_final_root);
#if PFX_WEIGHT_MODES == 1
    else cost += pfx_tracking(s, k + 1, s->x[k + 1], PFX_NOW(pfx_G, s, k + 1)[0]);
#endif
#if PFX_PRICED
    pfx_real price[PFX_STATES];
    pfx_state_price(s, k + 1, price);
    cost += pfx_dot(price, next);
#endif
#endif
    return cost;
}
