/* ---- The bound where there is no input, and the modes share A, E and Q ----
 *
 * Give each choice a place v: a device's level, or a mode's offset in some basis. The tracking
 * cost, the prices on x, and as much of the switching costs as is stiffness * (change of v)^2 / 2
 * are then one convex quadratic in the places. Up to a constant, it is
 *
 *     sum_k |aim[k] + gain[k] (x(k), v(k-1)) + root[k] v(k)|^2 / 2  +  sum_k slope[k] . v(k)
 *
 * with root[k] lower triangular: a sphere decoder's factor, in the form of a Riccati recursion.
 * Each digit settles its own squares, and those of later digits are at least zero.
 *
 * With no slope, the squares vanish at the best real-valued places. In a transient those lie far
 * outside the levels, and the bound is weak. But the squares can be centred on any anchor, if the
 * slope is the gradient there; the slopes then go into the shortest paths. The best anchor is the
 * best mixture of schedules, and a few Frank-Wolfe rounds come near it. */

#if PFX_SCALED
/* Here the forecast scales what the choices add to the state, as a bus voltage does. The quadratic
 * in the places is the same, but the places move from step to step. The squares then charge more
 * or less for a change than it costs, and the difference, of either sign, goes to the paths. */
static void pfx_lay_places(pfx_state *s)
{
    for (int k = 0; k < PFX_HORIZON; k++) {
        const pfx_real *w = pfx_row(s, PFX_FORECAST, k);
        for (int d = 0; d < PFX_DIGITS; d++) {
            PFX_FOR(i, PFX_CHOICES) PFX_FOR(e, PFX_WIDTH) {
                pfx_real place = pfx_place[d][i][e];
                PFX_FOR(j, PFX_FORECASTS) place += pfx_place_by[d][i][e][j] * w[j];
                s->place[k][d][i][e] = place;
            }
            PFX_FOR(before, PFX_BEFORE) PFX_FOR(i, PFX_CHOICES) {
                pfx_real square = 0;
                PFX_FOR(e, PFX_WIDTH) {
                    pfx_real from = before ? s->place[k - (k > 0)][d][before - 1][e] : 0;
                    square += (s->place[k][d][i][e] - from) * (s->place[k][d][i][e] - from);
                }
                s->change[k][d][before][i] =
                    pfx_change[d][before][i] - PFX_HALF * pfx_stiffness[d] * square;
            }
        }
    }
}
#endif

/* Set `miss` to the squares' arguments at step k, for v(k) = 0. */
PFX_INLINE void pfx_enter(pfx_state *s, int k)
{
    PFX_FOR(i, PFX_COORDINATES) {
        const pfx_real *gain = pfx_gain[k][i];
        pfx_real miss = s->aim[k * PFX_COORDINATES + i];
        PFX_FOR(j, PFX_COORDINATES) miss += gain[PFX_STATES + j] * s->v[k][j];
        s->miss[k][i] = miss + pfx_dot(gain, s->x[k]);
    }
}

/* Whether the squares of step k are well short of overflow. */
static int pfx_sound_squares(const pfx_state *s, int k)
{
    pfx_real sum = 0;
    for (int i = 0; i < PFX_COORDINATES; i++) sum += s->miss[k][i] * s->miss[k][i];
    return pfx_sound(sum * PFX_HORIZON);
}

/* Add to each choice of digit d the squares that it settles. */
PFX_INLINE void pfx_add_squares(const pfx_state *s, int k, int d, pfx_real *cost)
{
    PFX_FOR(j, PFX_WIDTH) {
        const pfx_real *root = pfx_root[k][d * PFX_WIDTH + j];
        pfx_real miss = s->miss[k][d * PFX_WIDTH + j];
        PFX_FOR(e, PFX_COORDINATES - PFX_WIDTH)
            if (e < d * PFX_WIDTH) miss += root[e] * s->v[k + 1][e];
        PFX_FOR(i, PFX_CHOICES) {
            pfx_real sum = miss;
            PFX_FOR(e, PFX_WIDTH) sum += root[d * PFX_WIDTH + e] * PFX_PLACE(s, k, d, i)[e];
            cost[i] += PFX_HALF * sum * sum;
        }
    }
}

#if PFX_FREE
/* Centre the squares on the best real-valued places. The aims are linear in the profiles. */
static void pfx_aim_freely(pfx_state *s)
{
    enum { AIMS = sizeof pfx_still_aim / sizeof pfx_still_aim[0] };
    pfx_real aim[AIMS];
    for (int i = 0; i < AIMS; i++) aim[i] = pfx_still_aim[i];
#if PFX_FEEDS
    for (int k = 0; k < PFX_HORIZON; k++)
        PFX_FOR(j, PFX_FEEDS) {
            int profile = pfx_feeds[j][0] ? PFX_X_REF : PFX_FORECAST;
            pfx_real value = pfx_row(s, profile, k + pfx_feeds[j][0])[pfx_feeds[j][1]];
            for (int i = 0; i < AIMS; i++) aim[i] += pfx_fed[k][j][i] * value;
        }
#endif
#if PFX_DRIFTS
    PFX_FOR(e, PFX_DRIFTS) for (int i = 0; i < AIMS; i++) aim[i] += pfx_drift_aim[e][i] * s->drift[e];
#endif
    for (int i = 0; i < PFX_HORIZON * PFX_COORDINATES; i++) s->aim[i] = aim[i];
}
#endif

/* Fill x along the places in v. */
static void pfx_follow(pfx_state *s)
{
    for (int k = 0; k < PFX_HORIZON; k++) {
        pfx_real next[PFX_STATES];
        pfx_drift(s, k, 0, next);
        PFX_FOR(j, PFX_COORDINATES)
            PFX_FOR(i, PFX_STATES) next[i] += pfx_basis[j][i] * s->v[k + 1][j];
        pfx_add_motion(pfx_A[0], s->x[k], next);
        PFX_FOR(i, PFX_STATES) s->x[k + 1][i] = next[i];
    }
}

/* Set `other` to the quadratic's gradient at the places in v. */
static void pfx_gradient(pfx_state *s)
{
    pfx_real later[PFX_STATES] = {0};
    pfx_follow(s);
    for (int k = PFX_HORIZON; k > 0; k--) {
        const pfx_real *reference = pfx_row(s, PFX_X_REF, k);
        pfx_real error[PFX_STATES], pull[PFX_STATES] = {0};
#if PFX_PRICED
        pfx_state_price(s, k, pull);
#endif
        PFX_FOR(i, PFX_STATES) error[i] = s->x[k][i] - reference[i];
        PFX_FOR(i, PFX_STATES) pull[i] += later[i] + pfx_dot(pfx_Q[k == PFX_HORIZON][i], error);
        PFX_FOR(i, PFX_STATES) later[i] = pfx_dot(pfx_A[0][i], pull);
        PFX_FOR(j, PFX_COORDINATES) {
            pfx_real bend = s->v[k][j] - s->v[k - 1][j];
            if (k < PFX_HORIZON) bend -= s->v[k + 1][j] - s->v[k][j];
            s->other[k - 1][j] = pfx_dot(pfx_basis[j], pull) + pfx_stiffness[j / PFX_WIDTH] * bend;
        }
    }
}

/* Put each digit's shortest path into v, and return its prices and the rest of its switching
 * costs. If `guided`, the path follows the plan wherever it can. */
static pfx_real pfx_corner(pfx_state *s, int guided)
{
    pfx_real charge = 0;
    for (int d = 0; d < PFX_DIGITS; d++)
        for (int k = 0, choice = s->run[0][d].choice; k < PFX_HORIZON; k++) {
            const pfx_real *change = PFX_CHANGE(s, k, d)[pfx_after(choice)];
            const pfx_real *ahead = s->ahead[k][d];
            int hint = guided ? s->plan[k][d] : -1;
            choice = 0;
            PFX_FOR(i, PFX_CHOICES)
                if (change[i] + ahead[i] < change[choice] + ahead[choice]) choice = i;
            if (hint >= 0 && change[hint] < PFX_HUGE) choice = hint;
            charge += change[choice] + pfx_price_of(s, k, d, choice);
            PFX_FOR(j, PFX_WIDTH) s->v[k + 1][d * PFX_WIDTH + j] = PFX_PLACE(s, k, d, choice)[j];
        }
    return charge;
}

/* The share of the way from the anchor to the corner in v at which the cost is least. */
static pfx_real pfx_share(const pfx_state *s, pfx_real descent)
{
    pfx_real curvature = 0;
    for (int k = 0; k < PFX_HORIZON; k++)
        PFX_FOR(j, PFX_COORDINATES) {
            pfx_real way = s->v[k + 1][j] - s->anchor[k][j];
            descent -= s->slope[k][j] * way;
            curvature += (s->other[k][j] - s->slope[k][j]) * way;
        }
    return !(descent > 0) ? 0 : descent < curvature ? descent / curvature : 1;
}

/* Centre the squares on an anchor, found from the plan in some rounds. Returns how many it took. */
static int pfx_aim_at_anchor(pfx_state *s, int rounds)
{
    pfx_real charge = 0;
    int round = 0;
    pfx_lay_paths(s, 0);
    while (round < rounds) {
        pfx_real next = pfx_corner(s, round == 0);
        pfx_gradient(s);
        pfx_real share = round++ ? pfx_share(s, charge - next) : 1;
        if (share <= 0) break;
        charge += share * (next - charge);
        for (int k = 0; k < PFX_HORIZON; k++)
            PFX_FOR(j, PFX_COORDINATES) {
                pfx_real *anchor = &s->anchor[k][j], *slope = &s->slope[k][j];
                *anchor = share < 1 ? *anchor + share * (s->v[k + 1][j] - *anchor) : s->v[k + 1][j];
                *slope = share < 1 ? *slope + share * (s->other[k][j] - *slope) : s->other[k][j];
            }
        pfx_lay_paths(s, 1);
    }
    for (int k = 0; k < PFX_HORIZON; k++)
        PFX_FOR(j, PFX_COORDINATES) s->v[k + 1][j] = s->anchor[k][j];
    pfx_follow(s);
    for (int k = 0; k < PFX_HORIZON; k++) {
        pfx_real *aim = &s->aim[k * PFX_COORDINATES];
        PFX_FOR(i, PFX_COORDINATES) aim[i] = 0;
        pfx_enter(s, k);
        PFX_FOR(i, PFX_COORDINATES) {
            aim[i] = -s->miss[k][i];
            PFX_FOR(j, PFX_COORDINATES) aim[i] -= pfx_root[k][i][j] * s->anchor[k][j];
        }
    }
    return round;
}
