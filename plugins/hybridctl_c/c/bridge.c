/* What the controller "compiled" calls: an export, with its types hidden behind doubles. */

#include "pfx.c"

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

EXPORTED long bridgesize(void) { return (long)sizeof(pfx_state); }

/* `x0` is the whole state at the start, or with an estimator the prior. */
EXPORTED void bridgereset(pfx_state *s, const pfx_real *x0)
{
    pfx_reset(s);
#ifdef PFX_DELAY
    for (size_t i = 0; i < sizeof s->estimate / sizeof *x0; i++) s->estimate[i] = x0[i];
#endif
}

/* `out` gets the mode, the nodes and all the inputs. `applied` is the mode of the step before. */
EXPORTED int bridgestep(pfx_state *s, int applied, const pfx_real *x, const pfx_profiles *profiles,
                        double *out)
{
    pfx_action a;
    pfx_applied(s, applied);
    int status = pfx_step(s, x, profiles, &a);
    out[0] = a.mode;
    out[1] = (double)a.nodes;
#if PFX_ALL_INPUTS
    for (int i = 0; i < PFX_ALL_INPUTS; i++) out[2 + i] = s->waiting[PFX_DELAY].u[i];
#elif PFX_INPUTS
    for (int i = 0; i < PFX_INPUTS; i++) out[2 + i] = a.u[i];
#endif
    return status;
}
