#include <stddef.h>

#include "pfx.h"

#if PFX_TIERS
#if PFX_DEAR
#define PFX_SUMMED(s) 1
#else
/* Without dear charges, only a lenient search has any sum but the base. */
#define PFX_SUMMED(s) ((s)->lenient)
#endif
#define PFX_BASE(cost) (cost).base
#define PFX_LESS(s, a, b) (PFX_SUMMED(s) ? pfx_less(&(a), &(b)) : (a).base < (b).base)
#else
#define PFX_BASE(cost) (cost)
#define PFX_LESS(s, a, b) ((a) < (b))
#endif

/* Where a profile is. */
typedef struct {
    long start, rows, width; /* in pfx_own_rows */
    long given;              /* its rows in pfx_profiles, or 0 if it is constant */
    size_t at;               /* and its offset there */
    short unread;            /* whether row 0 is not read */
    short side;              /* -1 or 1 for a lower or an upper limit, which may be infinite */
#if PFX_PERIODIC
    long period;             /* after which its rows repeat, or 0 */
#endif
} pfx_source;

typedef struct {
#if PFX_MOVING_LIMITS
    int low, high, column; /* the profiles of its limits */
#else
    pfx_real low, high;
#endif
    short mode;            /* the one that it guards, or -1 */
    short on_state;        /* whether it holds on x(1..N), as against at the steps 0..N-1 */
    short ending;          /* whether it holds on x(N) alone */
    short tier;            /* the sum that it adds to: -1 for the base, PFX_DEAR if it is hard */
    pfx_real rate;         /* what a unit outside adds */
    pfx_real size;         /* by which round-off is judged */
#if PFX_QP
    pfx_real scale; /* by which its violation is compared with others */
    int by_mode;    /* whether it differs from mode to mode */
    int on_inputs;  /* whether it is hard, and involves no state */
    int input;      /* the one that it involves, or -1 for several */
#endif
} pfx_limit;

/* A track may take a choice, or with -1 switch, at most so often in any PFX_SPAN steps in a row. */
typedef struct {
    int track, choice;
    long most;
} pfx_cap;
