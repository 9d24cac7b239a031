/* ---- A stationary law: of the members, the one whose |root x| is least acts ---- */

void pfx_reset(pfx_state *s)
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

int pfx_step(pfx_state *s, const pfx_real *x, const pfx_profiles *profiles, pfx_action *a)
{
    int sound = x != NULL;
    (void)profiles;
    PFX_FOR(i, PFX_STATES) sound = sound && pfx_sound(x[i]);
    int member = sound ? pfx_least_member(x) : 0;
    s->applied = a->mode = sound || s->applied < 0 ? pfx_modes[member] : s->applied;
    a->nodes = sound ? PFX_MEMBERS : 0;
#if PFX_INPUTS
    PFX_FOR(i, PFX_INPUTS) a->u[i] = sound ? pfx_dot(pfx_gains[member][i], x) : 0;
#endif
    return sound ? PFX_OPTIMAL : PFX_BAD_INPUT;
}
