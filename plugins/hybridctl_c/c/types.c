#include <stddef.h>

#include "pfx.h"

/* Without dear charges, only a lenient search has any sum but the base. */
#if PFX_TIERS
#define PFX_SUMMED(s) (PFX_DEAR || (s)->lenient)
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
    int unread;              /* whether row 0 is not read */
    int side;                /* -1 or 1 for a lower or an upper limit, which may be infinite */
} pfx_source;

typedef struct {
    int low, high, column; /* the profiles of its limits */
    int mode;              /* the one that it guards, or -1 */
    int on_state;          /* whether it holds on x(1..N), as against at the steps 0..N-1 */
    int ending;            /* whether it holds on x(N) alone */
    int tier;              /* the sum that it adds to: -1 for the base, PFX_DEAR if it is hard */
    pfx_real rate;         /* what a unit outside adds */
    pfx_real size;         /* by which round-off is judged */
} pfx_limit;

/* A track may take a choice, or with -1 switch, at most so often in any PFX_SPAN steps in a row. */
typedef struct {
    int track, choice;
    long most;
} pfx_cap;
