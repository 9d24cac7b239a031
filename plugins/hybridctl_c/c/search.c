/* ---- The search: depth first, one digit at a time, the lowest bound first ----
 *
 * Only differences between plans matter, so every cost here lacks some constant. */

/* Bound each choice of digit d at step k, on a path whose digits have come to `tally`. */
PFX_INLINE void pfx_open(pfx_state *s, int k, int d, pfx_real tally)
{
    int before = pfx_after(s->run[k][d].choice);
    pfx_real cost[PFX_CHOICES];
    PFX_FOR(i, PFX_CHOICES) cost[i] = tally + PFX_CHANGE(s, k, d)[before][i];
#if PFX_PATHS
    if (s->scored) PFX_FOR(i, PFX_CHOICES) cost[i] += s->ahead[k][d][i] - s->to_go[k][d][before];
#endif
#if PFX_CONVEX
    if (d == 0) pfx_enter(s, k);
    pfx_add_squares(s, k, d, cost);
#endif
#if PFX_TIERS
    if (PFX_SUMMED(s)) PFX_FOR(i, PFX_CHOICES) s->open[k][d][i] = s->floor[k];
#endif
    PFX_FOR(i, PFX_CHOICES) {
        if (!pfx_admits(s, k, d, i)) cost[i] = PFX_BARRED;
#if PFX_CHARGED
        s->tally[k][d][i] = cost[i];
        s->seen[k][i] = 0;
        cost[i] += PFX_BASE(s->floor[k]);
#endif
        PFX_BASE(s->open[k][d][i]) = cost[i];
    }
}

/* Take step k, whose digits are all chosen and come to `tally`. Returns whether the rules and the
 * limits let it. */
static inline int pfx_finish(pfx_state *s, int k, pfx_real tally)
{
    int mode = 0;
    (void)tally;
    PFX_FOR(d, PFX_DIGITS) mode += s->run[k + 1][d].choice * pfx_stride[d];
    pfx_real charge = pfx_whole_charge(s, k, mode);
#if PFX_QP
    s->floor[k + 1] = s->paid[k];
#elif PFX_TIERS
    if (PFX_SUMMED(s)) s->floor[k + 1] = s->floor[k];
#endif
#if PFX_TRACKS > PFX_DIGITS
    pfx_take(s, k, PFX_DIGITS, mode);
#if PFX_CLIPS
    if (charge < PFX_HUGE) charge = pfx_add(s, &s->floor[k + 1], charge);
#endif
#endif
#if PFX_HARD && !PFX_TIERS
    s->leeway[k + 1] = s->leeway[k];
#endif
#if PFX_ON_STEPS && !PFX_QP
    charge += pfx_limits(s, k, mode, 0, PFX_STATE_AT(s, k), PFX_STATE_AT(s, 0));
#endif
    if (charge >= PFX_HUGE) return 0;
#if !PFX_QP
    charge += pfx_advance(s, k, mode);
#endif
#if PFX_CHARGED
#if PFX_MODE_PRICED
    charge += PFX_CLIPPED(pfx_row(s, PFX_MODE_PRICE, k)[mode]) - PFX_CLIPPED(s->cheapest[k]);
#endif
#if PFX_CLIPS
    charge += pfx_add_clipped(s, k, mode);
#endif
#if PFX_QP
    PFX_BASE(s->floor[k + 1]) += charge;
    s->paid[k + 1] = s->floor[k + 1];
    pfx_real cutoff = PFX_BASE(s->best) - tally - PFX_BASE(s->paid[k + 1]);
#if PFX_TIERS
    if (PFX_SUMMED(s)) cutoff = PFX_BARRED; /* the QP's value mixes the sums */
#endif
    charge = pfx_solve_step(s, k, mode, s->found ? cutoff : PFX_BARRED);
    PFX_BASE(s->floor[k + 1]) += charge;
#else
    if (!pfx_sound(charge + s->paid[k])) {
        s->overflow = 1;
        return 0;
    }
#if PFX_ON_STATES
    charge += pfx_limits(s, k + 1, mode, 1, PFX_STATE_AT(s, k + 1), PFX_STATE_AT(s, 0));
#endif
    PFX_BASE(s->floor[k + 1]) = s->paid[k + 1] = s->paid[k] + charge;
#if PFX_PRICED && !PFX_CONVEX
    PFX_BASE(s->floor[k + 1]) += pfx_prices_to_come(s, k + 1);
#endif
#endif
#endif
    return charge < PFX_HUGE;
}

/* Keep the path as the plan. */
static void pfx_keep(pfx_state *s, pfx_cost cost)
{
    s->best = cost;
    s->found = 1;
    for (int k = 0; k < PFX_HORIZON; k++)
        PFX_FOR(d, PFX_DIGITS) s->plan[k][d] = (short)s->run[k + 1][d].choice;
#if PFX_QP
    for (int k = 0; k < PFX_HORIZON; k++)
        PFX_FOR(a, PFX_INPUTS) s->u[k][a] = s->qp[PFX_HORIZON].z[k * PFX_SIDE + PFX_STATES + a];
    s->allowance = s->iteration_limit;
#elif PFX_INPUTS
    PFX_FOR(a, PFX_INPUTS) s->u[a] = s->reach[PFX_HORIZON].mean[PFX_COLUMNS + a];
#endif
    if (s->nodes < 1) s->nodes = 1; /* the first dive is over */
}

/* The open choice of digit d at step k to try next, or -1 if none can beat the best plan. While
 * there is no `best`, the search follows the last plan wherever it can. */
PFX_INLINE int pfx_next(const pfx_state *s, int k, int d)
{
    const pfx_cost *open = s->open[k][d];
    pfx_real least = PFX_BASE(s->best);
    int choice = s->plan[k][d];
    if (least >= PFX_HUGE && choice >= 0 && PFX_BASE(open[choice]) < least) return choice;
#if PFX_TIERS
    if (PFX_SUMMED(s)) return pfx_least(open, &s->best);
#endif
    choice = -1;
    PFX_FOR(i, PFX_CHOICES) {
        choice = PFX_BASE(open[i]) < least ? i : choice;
        least = PFX_BASE(open[i]) < least ? PFX_BASE(open[i]) : least;
    }
    return choice;
}

/* Close a choice and put it on the path. Returns what the path's digits then come to. */
PFX_INLINE pfx_real pfx_choose(pfx_state *s, int k, int d, int choice)
{
    pfx_cost *open = s->open[k][d];
    pfx_real tally = PFX_BASE(open[choice]), rival = PFX_BARRED;
    PFX_BASE(open[choice]) = PFX_BARRED;
    PFX_FOR(i, PFX_CHOICES) rival = PFX_BASE(open[i]) < rival ? PFX_BASE(open[i]) : rival;
    PFX_BASE(s->rival[k * PFX_DIGITS + d]) = rival;
#if PFX_TIERS
    if (PFX_SUMMED(s)) {
        int next = pfx_least(open, &open[choice]);
        s->rival[k * PFX_DIGITS + d] = open[next < 0 ? choice : next];
    }
#endif
    pfx_take(s, k, d, choice);
#if PFX_CONVEX
    PFX_FOR(j, PFX_WIDTH) s->v[k + 1][d * PFX_WIDTH + j] = PFX_PLACE(s, k, d, choice)[j];
#endif
#if PFX_CHARGED
    tally = s->tally[k][d][choice];
#endif
    return tally;
}

/* Whether the path goes on past step k, whose digits are all chosen. */
static inline int pfx_goes_on(pfx_state *s, int k, pfx_real tally)
{
#if PFX_CHARGED
    if (!pfx_finish(s, k, tally)) return 0;
    int d = PFX_DIGITS - 1, choice = s->run[k + 1][d].choice;
    int led = PFX_BASE(s->best) >= PFX_HUGE && choice == s->plan[k][d];
    pfx_cost bound = s->floor[k + 1];
    PFX_BASE(bound) += tally;
    if (!PFX_LESS(s, bound, s->best)) return 0;
    /* Now that its bound is known, it waits if another choice looks better. */
    if (k + 1 < PFX_HORIZON && !led && !s->seen[k][choice]
        && PFX_LESS(s, s->rival[k * PFX_DIGITS + d], bound)) {
        s->seen[k][choice] = 1;
        s->open[k][d][choice] = bound;
        return 0;
    }
#else
    if (k + 1 < PFX_HORIZON && !pfx_finish(s, k, tally)) return 0;
    pfx_cost bound = tally;
#endif
    if (k + 1 == PFX_HORIZON) pfx_keep(s, bound);
    return k + 1 < PFX_HORIZON;
}

/* Search until `nodes` reaches `until`, and return whether the search came to its end. It goes on
 * where it `paused`, if it did. Only the steps before `wide` are searched in full: from there on,
 * it makes a single dive. */
static int pfx_search(pfx_state *s, long until, int wide)
{
    int fresh = s->paused < 0;
    int k = fresh ? 0 : s->paused / PFX_DIGITS, from = fresh ? 0 : s->paused % PFX_DIGITS;
    pfx_real tally = 0;
    s->paused = -1;
    for (;;) {
        if (PFX_HORIZON == 1) k = 0; /* which gcc cannot tell, and then it warns */
        int chosen = from;
        PFX_FOR(d, PFX_DIGITS) {
            if (d != chosen) continue;
            if (fresh) pfx_open(s, k, d, tally);
            int choice = pfx_next(s, k, d);
            if (choice < 0) continue;
            if (s->nodes >= until) {
                s->paused = k * PFX_DIGITS + d;
                return 0;
            }
            s->nodes++;
            tally = pfx_choose(s, k, d, choice);
            chosen++, fresh = 1;
        }
        if (chosen == PFX_DIGITS && pfx_goes_on(s, k, tally)) {
            k++, from = 0;
            continue;
        }
#if PFX_CONVEX
        if (!s->found) s->overflow |= !pfx_sound_squares(s, k);
#endif
        int slot = k * PFX_DIGITS + chosen - 1;
        if (k >= wide && (chosen < PFX_DIGITS || !PFX_LESS(s, s->rival[slot], s->best)))
            slot = wide * PFX_DIGITS - 1;
        while (slot >= 0 && !PFX_LESS(s, s->rival[slot], s->best)) slot--;
        if (slot < 0) return 1;
        k = slot / PFX_DIGITS, from = slot % PFX_DIGITS, fresh = 0;
    }
}
