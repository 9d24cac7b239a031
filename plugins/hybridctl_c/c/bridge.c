/* What the controller "compiled" calls: an export, with its types hidden behind doubles. */

#include "pfx.c"

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

EXPORTED long bridgesize(void) { return (long)sizeof(pfx_state); }

EXPORTED void bridgereset(pfx_state *s) { pfx_reset(s); }

/* `out` gets the mode, the nodes and the inputs. `applied` is the mode of the step before. */
EXPORTED int bridgestep(pfx_state *s, int applied, const pfx_real *x, const pfx_profiles *profiles,
                        double *out)
{
    pfx_action a;
    pfx_applied(s, applied);
    int status = pfx_step(s, x, profiles, &a);
    out[0] = a.mode;
    out[1] = (double)a.nodes;
#if PFX_INPUTS
    for (int i = 0; i < PFX_INPUTS; i++) out[2 + i] = a.u[i];
#endif
    return status;
}
