/* Replays steps that hybridctl solved in float64. Link it with pfx.c and run it on the target:
 * main returns 0, or the number of the first step that failed. It prints nothing unless it is
 * built for a hosted system; define PFX_QUIET to stop that too. */

#include "pfx.h"

#if __STDC_HOSTED__ && !defined(PFX_QUIET)
#include <stdio.h>
#define PFX_SAY(...) printf(__VA_ARGS__)
#else
#define PFX_SAY(...) (void)0
#endif

#ifndef PFX_TEST_NODES
#define PFX_TEST_NODES 100000L /* a step that needs more is checked against the rules alone */
#endif

#if PFX_OUTPUTS
#define PFX_READINGS PFX_OUTPUTS
#else
#define PFX_READINGS PFX_OWN_STATES
#endif

typedef struct {
    pfx_real x[PFX_READINGS];
    int status; /* PFX_LIMIT if it is not known */
    int mode;   /* the one that is applied */
    int clear;  /* whether every other mode is worse by more than round-off */
    pfx_real u[PFX_INPUTS + 1], slack[PFX_INPUTS + 1];
    unsigned char legal[(PFX_MODES + 7) / 8]; /* a bit for each mode that the rules admit */
#if PFX_QP
    pfx_real low[PFX_INPUTS], high[PFX_INPUTS]; /* the bounds on the inputs */
#endif
#if PFX_OUTPUTS
    pfx_real estimate[PFX_OWN_STATES];
#endif
} pfx_record;

/* @records */

/* Whether a step was searched to the end, for the least cost or else the least violation. */
static int pfx_proven(const pfx_state *s, int status)
{
    (void)s;
#if PFX_HARD
    if (status == PFX_INFEASIBLE) return s->settled;
#endif
    return status == PFX_OPTIMAL;
}

static int pfx_agrees(const pfx_record *record, int status, int proven, const pfx_action *a)
{
    if (a->mode < 0 || a->mode >= PFX_MODES || status == PFX_BAD_INPUT) return 0;
    if (!(record->legal[a->mode / 8] >> a->mode % 8 & 1)) return 0;
#if PFX_QP && PFX_OWN_INPUTS
    for (int i = 0; i < PFX_OWN_INPUTS; i++)
        if (!(record->low[i] <= a->u[i] && a->u[i] <= record->high[i])) return 0;
#endif
    if (status == PFX_LIMIT || record->status == PFX_LIMIT) return 1;
    if (status != record->status) return 0;
    if (!record->clear || !proven) return 1;
#if PFX_OWN_INPUTS
    for (int i = 0; i < PFX_OWN_INPUTS; i++) {
        pfx_real error = a->u[i] - record->u[i];
        if (!(error <= record->slack[i] && -error <= record->slack[i])) return 0;
    }
#endif
    return a->mode == record->mode;
}

/* Returns the number of the first step that fails under a node limit, or 0. */
static int pfx_replay(long node_limit, int *compared, long *most)
{
    static pfx_state s;
    pfx_action a;
    pfx_reset(&s);
    s.node_limit = node_limit;
#if PFX_HARD
    if (node_limit == PFX_TEST_NODES) s.reserve = node_limit;
#endif
#if PFX_QP
    if (node_limit == PFX_TEST_NODES) s.iteration_limit = 100 * PFX_TEST_NODES;
#endif
#if PFX_OUTPUTS
    for (int i = 0; i < PFX_OWN_STATES; i++) pfx_estimate(&s)[i] = pfx_prior[i];
#endif
    *compared = 0;
    for (int k = 0; k < PFX_RECORDS; k++) {
        const pfx_record *record = &pfx_records[k];
        int status = pfx_step(&s, record->x, 0, &a), proven = pfx_proven(&s, status);
        if (!pfx_agrees(record, status, proven, &a)) return k + 1;
        *compared += proven && record->clear;
        if (status != PFX_INFEASIBLE && a.nodes > *most) *most = a.nodes;
#if PFX_OUTPUTS
        for (int i = 0; i < PFX_OWN_STATES; i++) {
            pfx_real error = pfx_estimate(&s)[i] - record->estimate[i];
            if (!(error <= pfx_estimate_slack[i] && -error <= pfx_estimate_slack[i])) return k + 1;
        }
#endif
#if PFX_LOOP
        s.waiting[PFX_DELAY].mode = record->mode; /* the run goes on with the recorded action */
#if PFX_INPUTS
        for (int i = 0; i < PFX_INPUTS; i++) s.waiting[PFX_DELAY].u[i] = record->u[i];
#endif
        pfx_applied(&s, s.waiting[0].mode);
#else
        pfx_applied(&s, record->mode);
#endif
    }
    volatile pfx_real zero = 0;
    pfx_real x[PFX_READINGS];
    for (int i = 0; i < PFX_READINGS; i++) x[i] = zero / zero;
#if PFX_OUTPUTS
    return pfx_step(&s, x, 0, &a) != PFX_BAD_INPUT ? 0 : PFX_RECORDS + 1; /* a missing reading */
#else
    return pfx_step(&s, x, 0, &a) == PFX_BAD_INPUT ? 0 : PFX_RECORDS + 1;
#endif
}

int main(void)
{
    /* A step that is cut short can only be checked against the rules, so it also runs longer. */
    const long longer = PFX_TEST_NODES;
    long most = 0;
    int compared = 0, failed = 0;
    if (PFX_NODE_LIMIT < longer) failed = pfx_replay(PFX_NODE_LIMIT, &compared, &most);
    if (!failed) failed = pfx_replay(longer, &compared, &most);
    if (failed) PFX_SAY("pfx: FAILED at step %d\n", failed);
    else PFX_SAY("pfx: passed %d steps, %d of them against the optimum\n", PFX_RECORDS, compared);
    if (most > PFX_NODE_LIMIT)
        PFX_SAY("pfx: the node limit cuts some short; one needs %ld nodes or more\n", most);
    if (most >= longer) PFX_SAY("pfx: to compare more, define a higher PFX_TEST_NODES\n");
    return failed;
}
