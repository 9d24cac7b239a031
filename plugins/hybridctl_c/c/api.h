#ifndef PFX_INCLUDED
#define PFX_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

/* @sizes */

/* What pfx_step returns. */
#define PFX_OPTIMAL 0    /* the action begins a best plan */
#define PFX_LIMIT 1      /* the node limit was reached: it begins the best plan that was found */
#define PFX_INFEASIBLE 2 /* no plan keeps the rules and the hard limits */
#define PFX_BAD_INPUT 3  /* a state or a profile is NaN, or so large that the cost overflows */

typedef struct {
    int mode;
#if PFX_INPUTS
    pfx_real u[PFX_INPUTS];
#endif
#if PFX_DEVICES
    pfx_real levels[PFX_DEVICES];
#endif
    long nodes; /* the work that the step took */
} pfx_action;

/* The profiles that vary. Row 0 is the present. */
typedef struct {
/* @profiles */
} pfx_profiles;

/* @state */

/* Start a run. Call it before the first step. */
void pfx_reset(pfx_state *s);

/* Choose the action `a` at the measured state `x`, and move on by a step. With `profiles` NULL,
 * the problem's own rows are read. Whatever the status, `a` keeps the switching rules. */
int pfx_step(pfx_state *s, const pfx_real *x, const pfx_profiles *profiles, pfx_action *a);

/* Say that the plant took another mode than the last action's. Returns PFX_BAD_INPUT, and changes
 * nothing, if there is no such mode or there has been no step. */
int pfx_applied(pfx_state *s, int mode);

#ifdef __cplusplus
}
#endif

#endif
