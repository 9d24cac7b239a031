/* ---- A stationary law: of the members, the one whose |root x| is least acts ---- */

static void pfx_restart(pfx_state *s)
{
    s->node_limit = PFX_NODE_LIMIT;
    s->applied = -1;
}

int pfx_applied(pfx_state *s, int mode)
{
    if (mode < 0 || mode >= PFX_MODES || s->applied < 0) return PFX_BAD_INPUT;
    s->applied = mode;
    return PFX_OPTIMAL;
}

static int pfx_least_member(const pfx_real *x)
{
    pfx_real unit[PFX_STATES], size = 0, least = 0;
    int best = 0;
    PFX_FOR(i, PFX_STATES) if (PFX_ABS(x[i]) > size) size = PFX_ABS(x[i]);
    /* At unit size the squares neither underflow nor overflow. */
    PFX_FOR(i, PFX_STATES) unit[i] = size > 0 ? x[i] / size : 0;
    for (int member = 0; member < PFX_MEMBERS; member++) {
        pfx_real value = 0;
        PFX_FOR(j, PFX_STATES) {
            pfx_real y = pfx_dot(pfx_roots[member][j], unit);
            value += y * y;
        }
        if (member == 0 || value < least) best = member, least = value;
    }
    return best;
}

/* Choose the action at the state x, which is NULL if the input is bad. The inputs go to u. */
static int pfx_decide(pfx_state *s, const pfx_real *x, pfx_action *a, pfx_real *u)
{
    int sound = x != NULL;
    (void)u;
    PFX_FOR(i, PFX_STATES) sound = sound && pfx_sound(x[i]);
    int member = sound ? pfx_least_member(x) : 0;
#if PFX_FALLBACK
    s->applied = a->mode = sound ? pfx_modes[member] : PFX_FALLBACK_MODE;
#else
    s->applied = a->mode = sound || s->applied < 0 ? pfx_modes[member] : s->applied;
#endif
    a->nodes = sound ? PFX_MEMBERS : 0;
#if PFX_INPUTS
    PFX_FOR(i, PFX_INPUTS) u[i] = sound ? pfx_dot(pfx_gains[member][i], x) : 0;
#endif
    return sound ? PFX_OPTIMAL : PFX_BAD_INPUT;
}
