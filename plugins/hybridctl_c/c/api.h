#ifndef PFX_INCLUDED
#define PFX_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

/* @sizes */

/* What pfx_step returns. */
#define PFX_OPTIMAL 0    /* the action begins a best plan */
#define PFX_LIMIT 1      /* a limit on the work was met: it begins the best plan that was found */
#define PFX_INFEASIBLE 2 /* no plan keeps the rules and the hard limits */
#define PFX_BAD_INPUT 3  /* a state or a profile is NaN, or so large that the cost overflows */

typedef struct {
    int mode;
#if PFX_OWN_INPUTS
    pfx_real u[PFX_OWN_INPUTS];
#endif
#if PFX_OWN_DEVICES
    pfx_real levels[PFX_OWN_DEVICES];
#endif
    long nodes; /* the work that the step took */
#if PFX_QP
    long iterations; /* of its QPs */
#endif
} pfx_action;

/* The profiles that vary. Row 0 is the present. */
typedef struct {
/* @profiles */
} pfx_profiles;

/* @private */

#if PFX_LOOP
/* An action, as the plant takes it. */
typedef struct {
    int mode;
#if PFX_INPUTS
    pfx_real u[PFX_INPUTS];
#endif
} pfx_move;
#endif

/* @state */

/* Start a run. Call it before the first step. */
void pfx_reset(pfx_state *s);

#if PFX_OUTPUTS
/* Choose the action `a` from the outputs `y`, in which NaN is a missing reading. */
#else
/* Choose the action `a` at the measured state `x`. */
#endif
#if PFX_DELAY
/* It is for PFX_DELAY steps from now. */
#endif
/* Each call moves on by a step. With `profiles` NULL, the problem's own rows are read. Whatever the
 * status, `a` keeps the switching rules. */
#if PFX_OUTPUTS
int pfx_step(pfx_state *s, const pfx_real *y, const pfx_profiles *profiles, pfx_action *a);

/* The PFX_OWN_STATES entries of the estimate, which has used the last step's reading. After a reset
 * they are the prior, and may be written. */
pfx_real *pfx_estimate(pfx_state *s);
#else
int pfx_step(pfx_state *s, const pfx_real *x, const pfx_profiles *profiles, pfx_action *a);
#endif

/* Say that the plant took another mode at the last step than was due. Returns PFX_BAD_INPUT, and
 * changes nothing, if there is no such mode or there has been no step. */
int pfx_applied(pfx_state *s, int mode);

#ifdef __cplusplus
}
#endif

#endif
