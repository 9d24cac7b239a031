/* ---- The controller acts at once, on the measured state ---- */

void pfx_reset(pfx_state *s) { pfx_restart(s); }

int pfx_step(pfx_state *s, const pfx_real *x, const pfx_profiles *profiles, pfx_action *a)
{
#if !PFX_LAW
    if (s->applied >= 0) pfx_move_on(s);
#endif
#if PFX_VARYING
    if (!pfx_read(s, profiles)) x = NULL;
#else
    (void)profiles;
#endif
#if PFX_INPUTS
    return pfx_decide(s, x, a, a->u);
#else
    return pfx_decide(s, x, a, NULL);
#endif
}
