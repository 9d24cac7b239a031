/* The mode of one track, which is a device or the whole plant: its choice (-1 before any), and how
 * many more steps that must and may last. */
typedef struct {
    int choice;
#if PFX_DWELLS
    long must, may;
#endif
} pfx_run;

#if PFX_QP
#define PFX_SIDE (PFX_STATES + PFX_INPUTS)
#define PFX_LENGTH ((PFX_HORIZON + 1) * PFX_SIDE)
#define PFX_VARIABLES (PFX_HORIZON * PFX_INPUTS)

/* A row of the limits at one step: low <= a . (z[at], z[at + 1], ...) <= high. */
typedef struct {
    const pfx_real *a;
    int at, index;
    int excused; /* whether `size` has been raised */
    pfx_real low, high, size, scale;
    pfx_real cap; /* the most that its multiplier can be */
} pfx_laid;

/* A QP over some steps, solved for its active rows. */
typedef struct {
    int steps, active;
    pfx_real value, z[PFX_LENGTH];
    pfx_real column[PFX_VARIABLES][PFX_LENGTH], weight[PFX_VARIABLES];
    pfx_real R[PFX_VARIABLES][PFX_VARIABLES];
    pfx_real y[PFX_VARIABLES]; /* each active row's multiplier, positive on its high limit */
    int row[PFX_VARIABLES];    /* and its place among those that are laid */
    signed char side[PFX_HORIZON * PFX_STEP_ROWS]; /* +-1 on a limit, +-2 past it and paid for */
} pfx_qp;
#elif PFX_INPUTS
/* Where the inputs so far can take z = (x, the last u, the first u), and at what cost: to
 * mean + sum_j e_j column[j], for sum_j e_j^2 / (2 weight[j]) more than the least. */
typedef struct {
    pfx_real mean[PFX_STATES + 2 * PFX_INPUTS];
    pfx_real column[PFX_STATES + PFX_INPUTS][PFX_STATES + 2 * PFX_INPUTS];
    pfx_real weight[PFX_STATES + PFX_INPUTS];
} pfx_reach;
#endif

/* A cost. Charges that would swamp the rest have sums of their own, each with its round-off. */
#if PFX_TIERS
typedef struct {
    pfx_real base, sum[PFX_TIERS], error[PFX_TIERS];
} pfx_cost;
#else
typedef pfx_real pfx_cost;
#endif

/* All the memory that the controller writes. After a reset you may change its first fields.
 * A mode is chosen digit by digit: a digit is a device, or the mode itself if there are none. */
typedef struct {
    long node_limit;
#if PFX_QP
    long iteration_limit; /* for all the QPs of a step */
#endif
#if PFX_HARD
    long reserve; /* the most nodes for a search that may pass the hard limits */
    int settled;  /* whether the last such search came to its end */
#endif

    /* What one step leaves to the next. */
    long time;   /* steps since the reset; it stops once nothing depends on it */
#if PFX_PERIODIC
    long phase[PFX_PROFILES]; /* the present row of each profile that repeats */
#endif
    int applied; /* the last step's mode, or -1 */
    short plan[PFX_HORIZON][PFX_DIGITS]; /* the best choices so far, or -1 */
    pfx_run run[PFX_HORIZON + 1][PFX_TRACKS]; /* row 0 is the present, and the rest is the path */
#if PFX_CAPS
    long spent[PFX_HORIZON + 1][PFX_CAPS]; /* within the span that ends there */
    long oldest;
    unsigned char past[PFX_SPAN][PFX_CAPS]; /* a ring: what each step spent */
#endif
#if PFX_NODES
    long node[PFX_TRACKS]; /* in the graph of the rules, which foresees dead ends */
#endif

/* @loop */

    /* The search. */
#if PFX_VARYING
    const pfx_real *first[PFX_PROFILES]; /* each profile's present row */
    long last[PFX_PROFILES];             /* and how many rows follow it */
#endif
    long nodes;
    int paused;   /* k * PFX_DIGITS + d where the search stopped, or -1 to start it afresh */
    int found;    /* whether this step has a plan */
#if PFX_PATHS
    int scored;   /* whether `ahead` and `to_go` count */
#endif
#if PFX_HARD && PFX_QP
    int lenient;  /* 1 if a hard limit on the states may be passed, and 2 if a guard may too */
#elif PFX_HARD && !PFX_TIERS
    int lenient;  /* 1 in a search for the least violation, 2 in one for the least cost with it */
    pfx_real leeway[PFX_HORIZON + 1]; /* how much of that violation the path has left */
#elif PFX_HARD
    int lenient;  /* whether a hard limit may be passed */
#endif
    int overflow; /* whether a path was dropped as its cost overflowed */
    pfx_cost best;
    pfx_cost open[PFX_HORIZON][PFX_DIGITS][PFX_CHOICES];  /* a bound on each choice not yet tried */
    pfx_cost rival[PFX_HORIZON * PFX_DIGITS];             /* the least of those */
#if PFX_PATHS
    pfx_real ahead[PFX_HORIZON][PFX_DIGITS][PFX_CHOICES]; /* its score, and its digit's to_go */
    pfx_real to_go[PFX_HORIZON][PFX_DIGITS][PFX_BEFORE];
#endif
#if PFX_CHARGED
    pfx_real tally[PFX_HORIZON][PFX_DIGITS][PFX_CHOICES]; /* the digits' share of `open` */
    unsigned char seen[PFX_HORIZON][PFX_CHOICES];
#if PFX_QP
    pfx_cost paid[PFX_HORIZON + 1];  /* what the modes of the path have been charged */
#else
    pfx_real paid[PFX_HORIZON + 1];  /* what the steps of the path have been charged */
#endif
    pfx_cost floor[PFX_HORIZON + 1]; /* and that with a bound on the charges to come */
#endif
#if PFX_QP
    pfx_qp qp[PFX_HORIZON + 1]; /* after each step of the path */
    pfx_laid laid[PFX_HORIZON * PFX_STEP_ROWS];
    int rows[PFX_HORIZON][2]; /* how many a step has before it has a mode, and after */
    long iterations, allowance, last_iteration;
    int cut_short;   /* whether a QP has run out of iterations */
    pfx_real cutoff; /* the value at which a QP can no longer beat the best plan */
#if PFX_STAGED
    pfx_real stride; /* how far a part of a price may move an input, in its sizes */
#endif
    pfx_real u[PFX_HORIZON][PFX_INPUTS]; /* of the plan */
#elif PFX_INPUTS
    pfx_reach reach[PFX_HORIZON + 1];
    pfx_real u[PFX_INPUTS];
#else
    pfx_real x[PFX_HORIZON + 1][PFX_STATES];
#endif
#if PFX_CONVEX
    pfx_real v[PFX_HORIZON + 1][PFX_COORDINATES];
    pfx_real aim[PFX_HORIZON * PFX_COORDINATES], miss[PFX_HORIZON][PFX_COORDINATES];
    pfx_real anchor[PFX_HORIZON][PFX_COORDINATES];
    pfx_real slope[PFX_HORIZON][PFX_COORDINATES], other[PFX_HORIZON][PFX_COORDINATES];
#if PFX_SCALED
    pfx_real place[PFX_HORIZON][PFX_DIGITS][PFX_CHOICES][PFX_WIDTH];
    pfx_real change[PFX_HORIZON][PFX_DIGITS][PFX_BEFORE][PFX_CHOICES];
#endif
#elif PFX_PRICED
    pfx_real middle[PFX_HORIZON + 1][PFX_STATES], radius[PFX_HORIZON + 1][PFX_STATES];
    pfx_real least[PFX_HORIZON + 1];
#endif
#if PFX_MODE_PRICED
    pfx_real cheapest[PFX_HORIZON];
#endif
} pfx_state;
