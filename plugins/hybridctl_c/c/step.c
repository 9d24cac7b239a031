/* ---- A step: how its nodes are spent ---- */

#define PFX_PATIENCE (6 * PFX_SLOTS) /* nodes before a better bound is worth its cost */
#define PFX_ROUNDS 4                 /* of Frank-Wolfe; each counts as PFX_SLOTS nodes */

#if PFX_QP
/* Bound the empty path, with some iterations for it and for the search from there. */
static void pfx_start_qps(pfx_state *s, long allowance)
{
    s->allowance = allowance;
    s->floor[0] = s->paid[0];
    pfx_real bound = pfx_solve_root(s);
    PFX_BASE(s->floor[0]) = bound;
}
#endif

/* Lay the bounds that every step starts with. */
static void pfx_prepare(pfx_state *s, const pfx_real *x)
{
    pfx_start_at(s, x);
#if PFX_PATHS
    s->scored = 0;
#endif
    s->paused = -1;
#if PFX_TIERS
    PFX_FOR(t, PFX_TIERS) s->best.sum[t] = s->best.error[t] = 0;
    s->floor[0] = s->best;
#endif
    PFX_BASE(s->best) = PFX_HUGE;
#if PFX_QP
    s->paid[0] = s->best;
    PFX_BASE(s->paid[0]) = 0;
#elif PFX_CHARGED
    s->paid[0] = PFX_BASE(s->floor[0]) = 0;
#endif
#if PFX_MODE_PRICED
    for (int k = 0; k < PFX_HORIZON; k++)
        s->cheapest[k] = pfx_cheapest(pfx_row(s, PFX_MODE_PRICE, k));
#endif
#if PFX_SCALED
    pfx_lay_places(s);
#endif
#if PFX_CONVEX
    PFX_FOR(j, PFX_COORDINATES) {
        int d = j / PFX_WIDTH, choice = s->run[0][d].choice;
        s->v[0][j] = choice < 0 ? 0 : PFX_PLACE(s, 0, d, choice)[j % PFX_WIDTH];
    }
#endif
#if PFX_CONVEX && !PFX_FREE
    pfx_aim_at_anchor(s, PFX_ROUNDS);
#else
#if PFX_LEVEL_PRICED || PFX_CHOICE_PRICED || PFX_SCALED
    pfx_lay_paths(s, 0);
#endif
#if PFX_CONVEX
    pfx_aim_freely(s);
#elif PFX_PRICED
    pfx_lay_prices(s);
#if !PFX_QP
    PFX_BASE(s->floor[0]) = pfx_prices_to_come(s, 0);
#endif
#endif
#endif
#if PFX_QP && PFX_HARD
    pfx_start_qps(s, s->iteration_limit - s->iteration_limit / 4); /* and all, once it has a plan */
#elif PFX_QP
    pfx_start_qps(s, s->iteration_limit);
#endif
}

#if PFX_FREE
/* Change to the anchored bound, if that comes nearer to the cost of the plan. It cannot where the
 * plan is within PFX_ROUNDING of the free bound: the levels are too coarse there, not too few. */
static void pfx_tighten(pfx_state *s, long limit)
{
    pfx_cost gap = s->best;
    if (PFX_BASE(gap) <= PFX_ROUNDING || limit - s->nodes < (PFX_ROUNDS + 3) * PFX_SLOTS) return;
    s->nodes += pfx_aim_at_anchor(s, PFX_ROUNDS) * PFX_SLOTS;
    s->paused = -1;
    if (!s->found) return;
    PFX_BASE(s->best) = PFX_HUGE;
    pfx_search(s, s->nodes + PFX_SLOTS, PFX_HORIZON); /* prices the plan anew */
    s->paused = -1;
    if (PFX_BASE(s->best) < PFX_BASE(gap)) return;
    s->best = gap;
    s->scored = 0;
#if PFX_LEVEL_PRICED || PFX_CHOICE_PRICED || PFX_SCALED
    pfx_lay_paths(s, 0);
#endif
    pfx_aim_freely(s);
}
#endif

/* A search that is cut short has only varied its last steps, and it is the first that acts. This
 * one varies the first step, then the first two, and so on. */
PFX_APART int pfx_widen(pfx_state *s, long limit)
{
    s->paused = -1;
    for (int wide = 1; pfx_search(s, limit, wide); wide++)
        if (wide == PFX_HORIZON) return 1;
    return 0;
}

/* Look for the best plan within a limit on the nodes, and return whether the search ended. While
 * there is no plan, it leaves a `reserve` of them. */
static int pfx_solve(pfx_state *s, long limit, long reserve)
{
#if PFX_FREE
    long patience = PFX_PATIENCE < limit / 4 ? PFX_PATIENCE : limit / 4 + 1;
    if (pfx_search(s, patience, PFX_HORIZON)) return 1;
    pfx_tighten(s, limit - reserve);
#endif
    if (pfx_search(s, limit - limit / 3, PFX_HORIZON)) return 1;
    return s->found ? pfx_widen(s, limit) : pfx_search(s, limit - reserve, PFX_HORIZON);
}

static int pfx_plan(pfx_state *s, const pfx_real *x)
{
    long limit = s->node_limit > 1 ? s->node_limit : 1;
    s->nodes = 1 - PFX_DIVE; /* the first dive counts as one node */
    pfx_prepare(s, x);
    long reserve = 0; /* nodes held back for the case that no plan keeps the hard limits */
#if PFX_HARD
    reserve = limit / 4 < s->reserve ? limit / 4 : s->reserve;
#endif
    int ended = pfx_solve(s, limit, reserve);
#if PFX_QP
    ended = ended && !s->cut_short;
#if PFX_LOOSE
    if (s->found) ended = ended && pfx_undistorted(s);
#endif
#endif
    if (s->found) return ended ? PFX_OPTIMAL : PFX_LIMIT;
    int status = s->overflow ? PFX_BAD_INPUT : ended ? PFX_INFEASIBLE : PFX_LIMIT;
#if PFX_HARD
    if (status != PFX_BAD_INPUT) {
        long nodes = s->nodes > 1 ? s->nodes : 1;
        s->lenient = 1;
        s->nodes = 1 - PFX_DIVE;
        for (int k = 0; k < PFX_HORIZON; k++) PFX_FOR(d, PFX_DIGITS) s->plan[k][d] = -1;
#if PFX_QP
        pfx_start_qps(s, s->iteration_limit);
        s->settled = pfx_widen(s, reserve + 1);
#if PFX_GUARDED
        if (!s->found) { /* outside its guard a mode's model is wrong, so this comes last */
            s->lenient = 2;
            nodes += s->nodes > 1 ? s->nodes - 1 : 0;
            reserve -= s->nodes > 1 ? s->nodes - 1 : 0;
            s->nodes = 1 - PFX_DIVE;
            pfx_start_qps(s, s->iteration_limit);
            s->settled &= pfx_widen(s, reserve + 1);
        }
#endif
        s->settled &= !s->cut_short;
#elif PFX_TIERS
        s->settled = pfx_widen(s, reserve + 1);
#else
        /* At the price PFX_DEARLY the violation hides the cost. So a second search looks for the
         * least cost among the plans that pass the limits no more, up to round-off. */
        s->settled = 1;
        for (long until = reserve - reserve / 3;; until = reserve) {
            s->settled &= pfx_widen(s, until + 1);
            if (s->lenient++ > 1 || !s->found) break;
            s->leeway[0] = s->best * ((1 + PFX_ROUND_OFF) / PFX_DEARLY);
            s->best = PFX_HUGE;
        }
#endif
        s->nodes = nodes + (s->nodes > 1 ? s->nodes - 1 : 0);
    }
#endif
    return status;
}

/* Choose the action at the state x, which is NULL if the input is bad. The inputs go to u. */
static int pfx_decide(pfx_state *s, const pfx_real *x, pfx_action *a, pfx_real *u)
{
    int status = PFX_BAD_INPUT, mode = 0, sound = x != NULL;
    (void)u;
    s->nodes = s->found = s->overflow = 0;
#if PFX_HARD
    s->lenient = 0;
#endif
#if PFX_QP
    s->iterations = s->cut_short = 0;
#endif
    PFX_FOR(i, PFX_STATES) sound = sound && pfx_sound(x[i]);
    if (sound) status = pfx_plan(s, x);
    PFX_FOR(d, PFX_DIGITS) { /* with no new plan, the last one goes on, or else the last mode */
        int choice = s->plan[0][d] >= 0 ? s->plan[0][d] : s->run[0][d].choice;
        mode += (choice >= 0 ? choice : 0) * pfx_stride[d];
    }
#if PFX_FALLBACK
    if (status == PFX_BAD_INPUT) mode = pfx_safest(s, mode);
#endif
    a->nodes = s->nodes > 0 ? s->nodes : sound;
#if PFX_QP
    a->iterations = s->iterations;
    if (!s->found) mode = pfx_last_resort(s, mode);
    if (status == PFX_BAD_INPUT) PFX_FOR(i, PFX_INPUTS) s->u[0][i] = 0;
    s->applied = a->mode = pfx_confined(s, mode, s->u[0], u);
#else
    s->applied = a->mode = s->found ? mode : pfx_last_resort(s, mode);
#if PFX_INPUTS
    PFX_FOR(i, PFX_INPUTS) u[i] = s->found ? s->u[i] : 0;
#endif
#endif
#if PFX_OWN_DEVICES
    PFX_FOR(d, PFX_OWN_DEVICES) a->levels[d] = pfx_levels[d][pfx_choice_in(a->mode, d)];
#endif
    return status;
}
