/* ---- The plant's tables by mode ---- */

/* A table has one entry for all modes, or one for each. */
#define PFX_OF(table, mode) (table)[sizeof(table) > sizeof((table)[0]) ? (mode) : 0]

/* A and B of a mode at a stage. Steps that have the same matrices are of one stage. */
#if PFX_A_MOVES
#define PFX_A_AT(stage, mode) PFX_OF(pfx_A[(long)(stage)], mode)
#else
#define PFX_A_AT(stage, mode) PFX_OF(pfx_A, mode)
#endif
#if PFX_B_MOVES
#define PFX_B_AT(stage, mode) PFX_OF(pfx_B[(long)(stage)], mode)
#else
#define PFX_B_AT(stage, mode) PFX_OF(pfx_B, mode)
#endif

/* And at k steps from the present. */
#define PFX_A_OF(s, k, mode) PFX_A_AT(*pfx_row(s, PFX_A_STAGE, k), mode)
#define PFX_B_OF(s, k, mode) PFX_B_AT(*pfx_row(s, PFX_B_STAGE, k), mode)

/* Add A x to `next`. Like E and B, A is stored by columns. */
static inline void pfx_add_motion(const pfx_real (*A)[PFX_STATES], const pfx_real *x, pfx_real *next)
{
    PFX_FOR(j, PFX_STATES) PFX_FOR(i, PFX_STATES) next[i] += A[j][i] * x[j];
}

/* Add B u to `next`. */
static inline void pfx_add_input(const pfx_real (*B)[PFX_STATES], const pfx_real *u, pfx_real *next)
{
    PFX_FOR(a, PFX_INPUTS) PFX_FOR(i, PFX_STATES) next[i] += B[a][i] * u[a];
}

/* Add the estimated drift to `next`. */
static inline void pfx_add_drift(const pfx_state *s, pfx_real *next)
{
    PFX_FOR(e, PFX_DRIFTS) PFX_FOR(i, PFX_OWN_STATES) next[i] += pfx_drift_effect[e][i] * s->drift[e];
}
