/* ---- A step: how its nodes are spent ---- */

#define PFX_SLOTS ((long)PFX_HORIZON * PFX_DIGITS)
#define PFX_DIVE (PFX_SLOTS + (long)PFX_HORIZON * PFX_CHOICES) /* the most nodes of one dive */
#ifndef PFX_PATIENCE
#define PFX_PATIENCE (12 * PFX_SLOTS) /* nodes that an easy step needs at most */
#endif
#ifndef PFX_ROUNDS
#define PFX_ROUNDS 8                  /* of Frank-Wolfe; each counts as PFX_SLOTS nodes */
#endif

/* The count of nodes after some more, within a limit. */
static inline long pfx_within(const pfx_state *s, long more, long limit)
{
    return more < limit - s->nodes ? s->nodes + more : limit;
}

/* Lay the bounds that every step starts with. */
static void pfx_prepare(pfx_state *s, const pfx_real *x)
{
    pfx_start_at(s, x);
    s->scored = 0;
    s->best = PFX_HUGE;
#if PFX_CHARGED
    s->paid[0] = s->floor[0] = 0;
#endif
#if PFX_MODE_PRICED
    for (int k = 0; k < PFX_HORIZON; k++) {
        const pfx_real *price = pfx_row(s, PFX_MODE_PRICE, k);
        s->cheapest[k] = price[0];
        for (int i = 1; i < PFX_MODES; i++) if (price[i] < s->cheapest[k]) s->cheapest[k] = price[i];
    }
#endif
#if PFX_CONVEX
    PFX_FOR(j, PFX_COORDINATES) {
        int d = j / PFX_WIDTH, choice = s->run[0][d].choice;
        s->v[0][j] = choice < 0 ? 0 : pfx_place[d][choice][j % PFX_WIDTH];
    }
#endif
#if PFX_CONVEX && PFX_PRICED
    pfx_aim_at_anchor(s, PFX_ROUNDS);
#else
    if (PFX_LEVEL_PRICED || PFX_CHOICE_PRICED) pfx_lay_paths(s, 0);
#if PFX_CONVEX
    pfx_aim_freely(s);
#elif PFX_PRICED
    pfx_lay_prices(s);
    s->floor[0] = pfx_prices_to_come(s, 0);
#endif
#endif
}

#if PFX_CONVEX && !PFX_PRICED
/* Change to the anchored bound, if that comes nearer to the cost of the plan. */
static void pfx_tighten(pfx_state *s, long limit)
{
    pfx_real gap = s->best;
    if (!s->found || limit - s->nodes < (PFX_ROUNDS + 4) * PFX_SLOTS) return;
    s->nodes += pfx_aim_at_anchor(s, PFX_ROUNDS) * PFX_SLOTS;
    s->best = PFX_HUGE;
    pfx_search(s, s->nodes + PFX_SLOTS, PFX_HORIZON); /* prices the plan anew */
    if (s->best < gap) return;
    s->best = gap;
    s->scored = 0;
    if (PFX_LEVEL_PRICED || PFX_CHOICE_PRICED) pfx_lay_paths(s, 0);
    pfx_aim_freely(s);
}
#endif

/* Look for the best plan within a limit on the nodes, and return whether the search ended. */
static int pfx_solve(pfx_state *s, long limit)
{
    long patience = PFX_PATIENCE < limit / 4 ? PFX_PATIENCE : limit / 4;
    if (pfx_search(s, patience > 1 ? patience : 1, PFX_HORIZON)) return 1;
#if PFX_CONVEX && !PFX_PRICED
    pfx_tighten(s, limit);
#endif
    /* A search that is cut short has only varied its last steps, and it is the first that acts. */
    if (s->node_limit < PFX_NO_LIMIT) {
        long until = pfx_within(s, (limit - s->nodes) / 3, limit);
        for (int wide = 1; 2 * wide <= PFX_HORIZON && pfx_search(s, until, wide);) wide *= 2;
    }
    return pfx_search(s, limit, PFX_HORIZON);
}

static int pfx_plan(pfx_state *s, const pfx_real *x)
{
    long limit = s->node_limit > 1 ? s->node_limit : 1;
    s->nodes = 1 - PFX_DIVE; /* the first dive counts as one node */
    pfx_prepare(s, x);
    /* Some nodes are held back for the case that no plan keeps the hard limits. */
    long reserve = !PFX_HARD ? 0 : limit / 4 < 16 * PFX_DIVE ? limit / 4 : 16 * PFX_DIVE;
    int ended = pfx_solve(s, limit - reserve);
    if (s->found) return ended ? PFX_OPTIMAL : PFX_LIMIT;
    int status = s->overflow ? PFX_BAD_INPUT : ended ? PFX_INFEASIBLE : PFX_LIMIT;
    if (PFX_HARD) {
        long nodes = s->nodes > 1 ? s->nodes : 1;
        s->lenient = 1;
        s->nodes = 1 - PFX_DIVE;
        for (int k = 0; k < PFX_HORIZON; k++) PFX_FOR(d, PFX_DIGITS) s->plan[k][d] = -1;
        for (int wide = 1; pfx_search(s, reserve + 1, wide) && wide < PFX_HORIZON;) wide *= 2;
        s->nodes = nodes + (s->nodes > 1 ? s->nodes - 1 : 0);
    }
    return status;
}

int pfx_step(pfx_state *s, const pfx_real *x, const pfx_profiles *profiles, pfx_action *a)
{
    int status = PFX_BAD_INPUT, mode = 0;
    if (s->applied >= 0) pfx_move_on(s);
    s->nodes = s->found = s->lenient = s->overflow = 0;
    int sound = pfx_read(s, profiles) && x;
    PFX_FOR(i, PFX_STATES) sound = sound && pfx_sound(x[i]);
    if (sound) status = pfx_plan(s, x);
    PFX_FOR(d, PFX_DIGITS) { /* with no new plan, the last one goes on, or else the last mode */
        int choice = s->plan[0][d] >= 0 ? s->plan[0][d] : s->run[0][d].choice;
        mode += (choice >= 0 ? choice : 0) * pfx_stride[d];
    }
    s->applied = a->mode = s->found ? mode : pfx_legal_mode(s, mode);
    a->nodes = s->nodes > 0 ? s->nodes : sound;
#if PFX_INPUTS
    PFX_FOR(i, PFX_INPUTS) a->u[i] = s->found ? s->u[i] : 0;
#endif
#if PFX_DEVICES
    PFX_FOR(d, PFX_DEVICES) a->levels[d] = pfx_levels[d][pfx_choice_in(a->mode, d)];
#endif
    return status;
}
