/* ---- The search: depth first, one digit at a time, the lowest bound first ----
 *
 * Only differences between plans matter, so every cost here lacks some constant. */

/* Bound each choice of digit d at step k, on a path whose digits have come to `tally`. */
static inline void pfx_open(pfx_state *s, int k, int d, pfx_real tally)
{
    int before = pfx_after(s->run[k][d].choice);
    pfx_real cost[PFX_CHOICES];
    PFX_FOR(i, PFX_CHOICES) cost[i] = tally + pfx_change[d][before][i];
    if (s->scored) PFX_FOR(i, PFX_CHOICES) cost[i] += s->ahead[k][d][i] - s->to_go[k][d][before];
#if PFX_CONVEX
    if (d == 0) pfx_enter(s, k);
    pfx_add_squares(s, k, d, cost);
#endif
    PFX_FOR(i, PFX_CHOICES) {
        if (!pfx_admits(s, k, d, i)) cost[i] = PFX_BARRED;
#if PFX_CHARGED
        s->tally[k][d][i] = cost[i];
        s->seen[k][i] = 0;
        cost[i] += s->floor[k];
#endif
        s->open[k][d][i] = cost[i];
    }
}

/* Take step k, whose digits are all chosen. Returns whether the rules and the limits let it. */
static inline int pfx_finish(pfx_state *s, int k)
{
    pfx_real b[PFX_STATES];
    int mode = 0;
    PFX_FOR(d, PFX_DIGITS) mode += s->run[k + 1][d].choice * pfx_stride[d];
    pfx_real charge = pfx_whole_charge(s, k, mode);
#if PFX_TRACKS > PFX_DIGITS
    pfx_take(s, k, PFX_DIGITS, mode);
#endif
#if PFX_ROWS
    charge += pfx_limits(s, k, mode, 0, PFX_STATE_AT(s, k), PFX_STATE_AT(s, 0));
#endif
    if (charge >= PFX_HUGE) return 0;
    pfx_drift(s, k, mode, b);
    PFX_FOR(d, PFX_DIGITS) PFX_FOR(i, PFX_STATES) b[i] += pfx_push[d][s->run[k + 1][d].choice][i];
    charge += pfx_advance(s, k, mode, b);
#if PFX_CHARGED
#if PFX_MODE_PRICED
    charge += pfx_row(s, PFX_MODE_PRICE, k)[mode] - s->cheapest[k];
#endif
    if (!pfx_sound(charge + s->paid[k])) {
        s->overflow = 1;
        return 0;
    }
#if PFX_ROWS
    charge += pfx_limits(s, k + 1, mode, 1, PFX_STATE_AT(s, k + 1), PFX_STATE_AT(s, 0));
#endif
    s->floor[k + 1] = s->paid[k + 1] = s->paid[k] + charge;
#if PFX_PRICED && !PFX_CONVEX
    s->floor[k + 1] += pfx_prices_to_come(s, k + 1);
#endif
#endif
    return charge < PFX_HUGE;
}

/* Keep the path as the plan. */
static void pfx_keep(pfx_state *s, pfx_real cost)
{
    s->best = cost;
    s->found = 1;
    for (int k = 0; k < PFX_HORIZON; k++) PFX_FOR(d, PFX_DIGITS) s->plan[k][d] = s->run[k + 1][d].choice;
#if PFX_INPUTS
    PFX_FOR(a, PFX_INPUTS) s->u[a] = s->reach[PFX_HORIZON].mean[PFX_COLUMNS + a];
#endif
    if (s->nodes < 1) s->nodes = 1; /* the first dive is over */
}

/* Search until `nodes` reaches `until`, and return whether the search came to its end.
 *
 * While there is no `best`, it follows the plan wherever it can. Only the steps before `wide` are
 * searched in full: from there on, it makes a single dive. */
static int pfx_search(pfx_state *s, long until, int wide)
{
    int k = 0, d = 0;
    pfx_real tally = 0;
    for (;;) {
        pfx_open(s, k, d, tally);
        for (;;) {
            pfx_real *open = s->open[k][d], least = s->best;
            int choice = -1;
            PFX_FOR(i, PFX_CHOICES) {
                choice = open[i] < least ? i : choice;
                least = open[i] < least ? open[i] : least;
            }
            if (choice < 0) {
                if (d > 0 && k < wide) d--;
                else if (k == 0) return 1;
                else k = (k < wide ? k : wide) - 1, d = PFX_DIGITS - 1;
                continue;
            }
            if (s->nodes >= until) return 0;
            s->nodes++;
            int led = s->best >= PFX_HUGE && s->plan[k][d] >= 0 && open[s->plan[k][d]] < PFX_HUGE;
            if (led) choice = s->plan[k][d];
#if PFX_CHARGED
            tally = s->tally[k][d][choice];
#else
            tally = open[choice];
#endif
            open[choice] = PFX_BARRED;
            pfx_take(s, k, d, choice);
#if PFX_CONVEX
            PFX_FOR(j, PFX_WIDTH) s->v[k + 1][d * PFX_WIDTH + j] = pfx_place[d][choice][j];
#endif
            if (d + 1 < PFX_DIGITS) {
                d++;
                break;
            }
            pfx_real bound = tally;
            if ((PFX_CHARGED || k + 1 < PFX_HORIZON) && !pfx_finish(s, k)) continue;
#if PFX_CHARGED
            bound += s->floor[k + 1];
            if (!(bound < s->best)) continue;
#endif
            if (k + 1 == PFX_HORIZON) {
                pfx_keep(s, bound);
                continue;
            }
#if PFX_CHARGED
            /* Now that its bound is known, it waits if another choice looks better. */
            int waits = 0;
            PFX_FOR(i, PFX_CHOICES) waits |= open[i] < bound;
            if (waits && !led && !s->seen[k][choice]) {
                s->seen[k][choice] = 1;
                open[choice] = bound;
                continue;
            }
#endif
            k++, d = 0;
            break;
        }
    }
}
