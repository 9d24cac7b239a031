/* ---- The plant's tables by mode ---- */

/* A table has one entry for all modes, or one for each. */
#define PFX_OF(table, mode) (table)[sizeof(table) > sizeof((table)[0]) ? (mode) : 0]

/* Add A x to `next`. Like E and B, A is stored by columns. */
static inline void pfx_add_motion(int mode, const pfx_real *x, pfx_real *next)
{
    PFX_FOR(j, PFX_STATES) PFX_FOR(i, PFX_STATES) next[i] += PFX_OF(pfx_A, mode)[j][i] * x[j];
}

/* Add B u to `next`. */
static inline void pfx_add_input(int mode, const pfx_real *u, pfx_real *next)
{
    PFX_FOR(a, PFX_INPUTS) PFX_FOR(i, PFX_STATES) next[i] += PFX_OF(pfx_B, mode)[a][i] * u[a];
}

/* Add the estimated drift to `next`. */
static inline void pfx_add_drift(const pfx_state *s, pfx_real *next)
{
    PFX_FOR(e, PFX_DRIFTS) PFX_FOR(i, PFX_OWN_STATES) next[i] += pfx_drift_effect[e][i] * s->drift[e];
}
