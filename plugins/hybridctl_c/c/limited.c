/* ---- A step of a plant with inputs and limits ----
 *
 * Each step of the path has a QP, which starts as a copy of the one before, with its multipliers.
 * With u = u_ref + Ue (x - x_ref) + Uw w, a step costs |G (x - x_ref)|^2 / 2 + |w|^2 / 2. */
#if PFX_SHARED
/* The modes share the plant and the weights. So the first QP has the whole look-ahead, under the
 * rows that hold in every mode, and a step of the path only adds the rows of its own mode. */
#else
/* The QP ends where the path does, so each step adds its inputs, its squares and its rows. */
#endif

static void pfx_copy(const pfx_qp *from, pfx_qp *q)
{
    int length = (from->steps + 1) * PFX_SIDE;
    q->steps = from->steps;
    q->active = from->active;
    q->value = from->value;
    for (int e = 0; e < length; e++) q->z[e] = from->z[e];
    for (int j = 0; j < PFX_COUNT(from); j++) {
        q->weight[j] = from->weight[j];
        for (int e = 0; e < length; e++) q->column[j][e] = from->column[j][e];
    }
    for (int j = 0; j < from->active; j++) {
        q->y[j] = from->y[j];
        q->row[j] = from->row[j];
        for (int i = j + 1; i < from->active; i++) q->R[j][i] = from->R[j][i];
    }
    for (int i = 0; i < from->steps * PFX_STEP_ROWS; i++) q->side[i] = from->side[i];
}

/* Whether a row holds at step k, apart from its mode. If so, fill `laid` for that mode. */
static inline int pfx_lay_row(const pfx_state *s, int k, int j, int mode, pfx_laid *laid)
{
    const pfx_limit *row = &pfx_rows[j];
    int time = k + row->on_state;
    if (row->ending && time < PFX_HORIZON) return 0;
    laid->low = PFX_SIDE_OF(s, row, low, time) - PFX_OF(pfx_shift, mode)[j];
    laid->high = PFX_SIDE_OF(s, row, high, time) - PFX_OF(pfx_shift, mode)[j];
    laid->a = pfx_H[j];
    laid->at = time * PFX_SIDE;
    laid->index = j;
    laid->excused = 0;
    laid->size = row->size;
    laid->scale = row->scale;
    laid->cap = row->rate;
#if PFX_HARD
    int passable = !row->on_inputs && s->lenient > (row->mode >= 0);
    if (row->tier == PFX_DEAR) laid->cap = passable ? PFX_STEEP * row->rate : PFX_BARRED;
#endif
    return laid->low > -PFX_HUGE || laid->high < PFX_HUGE;
}

/* Lay those rows of step k that are alike in every mode, or after them a mode's `own`. */
static void pfx_lay_rows(pfx_state *s, pfx_qp *q, int k, int mode, int own)
{
    int first = k * PFX_STEP_ROWS, i = own ? first + s->rows[k][0] : first;
    for (int j = 0; j < PFX_ROWS; j++) {
        const pfx_limit *row = &pfx_rows[j];
        if (row->by_mode != own || (row->mode >= 0 && row->mode != mode)) continue;
        if (!pfx_lay_row(s, k, j, mode, &s->laid[i])) continue;
        PFX_FOR(e, PFX_STATES) s->laid[i].size += PFX_ABS(pfx_H[j][e] * q->z[e]);
        q->side[i++] = 0;
    }
    s->rows[k][own] = i - first;
}

/* Set the state after z = (x, u) to A x + B u + b, and the input after that to zero. */
static inline void pfx_extend(const pfx_state *s, int k, int mode, const pfx_real *b, pfx_real *z)
{
    pfx_real next[PFX_STATES];
    (void)s, (void)k;
    PFX_FOR(i, PFX_STATES) next[i] = b[i];
    pfx_add_motion(PFX_A_OF(s, k, mode), z, next);
    pfx_add_input(PFX_B_OF(s, k, mode), z + PFX_STATES, next);
    PFX_FOR(i, PFX_STATES) z[PFX_SIDE + i] = next[i];
    PFX_FOR(a, PFX_INPUTS) z[PFX_SIDE + PFX_STATES + a] = 0;
}

/* Add a step to the trajectory, with a column for each entry of its w. `b` is its offset. */
static void pfx_open_step(const pfx_state *s, pfx_qp *q, int mode, const pfx_real *b)
{
    const pfx_real none[PFX_STATES] = {0};
    int k = q->steps++, at = k * PFX_SIDE;
    pfx_idle_input(s, k, mode, q->z + at, q->z + at + PFX_STATES);
    pfx_extend(s, k, mode, b, q->z + at);
    for (int j = 0; j < PFX_COUNT(q); j++) {
        pfx_real *x = q->column[j] + at, *u = x + PFX_STATES;
        if (j < k * PFX_INPUTS) {
#if PFX_CROSSED
            PFX_FOR(a, PFX_INPUTS) u[a] = pfx_dot(PFX_OF(PFX_NOW(pfx_Ue, s, k), mode)[a], x);
#endif
        } else {
            q->weight[j] = 1;
            for (int e = 0; e < at + PFX_STATES; e++) q->column[j][e] = 0;
            PFX_FOR(a, PFX_INPUTS) u[a] = PFX_OF(PFX_NOW(pfx_Uw, s, k), mode)[j % PFX_INPUTS][a];
        }
        pfx_extend(s, k, mode, none, x);
    }
}

/* Add the tracking cost of x(k), by the root of a weight. Returns 0 if that stops the QP. */
static int pfx_track(pfx_state *s, pfx_qp *q, int k, const pfx_real (*root)[PFX_STATES])
{
    const pfx_real *reference = pfx_row(s, PFX_X_REF, k), *x = q->z + k * PFX_SIDE;
    for (int row = 0; row < PFX_RANK; row++) {
        pfx_real a[PFX_SIDE] = {0}, miss = 0, force = PFX_BARRED;
        PFX_FOR(i, PFX_STATES) miss += (a[i] = root[row][i]) * (x[i] - reference[i]);
        pfx_real sign = miss < 0 ? -1 : 1;
        if (pfx_press(s, q, PFX_AS_SQUARE, a, k * PFX_SIDE, sign, sign * miss, &force)) return 0;
    }
    return 1;
}

#if PFX_PRICED
/* Add the prices of the last step. Those to come stand on the last state, as `middle`. */
static int pfx_charge(pfx_state *s, pfx_qp *q, int mode, const pfx_real *b)
{
    int k = q->steps - 1;
    pfx_real later[PFX_STATES], a[PFX_SIDE], cutoff = s->cutoff;
    pfx_state_price(s, k + 1, later);
    PFX_FOR(i, PFX_STATES) later[i] += s->middle[k + 1][i];
    PFX_FOR(i, PFX_STATES) a[i] = pfx_dot(later, PFX_A_OF(s, k, mode)[i]) - s->middle[k][i];
    PFX_FOR(i, PFX_INPUTS)
        a[PFX_STATES + i] = pfx_dot(later, PFX_B_OF(s, k, mode)[i])
                          + pfx_row(s, PFX_U_PRICE, k)[i];
    q->value += pfx_dot(later, b);
    s->cutoff = PFX_BARRED; /* a price can lower the value */
#if PFX_STAGED
    /* An input with next to no weight would fly far past its limits, and lose its digits. So the
     * prices come in parts, and the limits catch it after each. */
    pfx_real left = 1;
    for (s->stride = 2;; s->stride *= (pfx_real)1.25) {
        pfx_real force = left, value = pfx_inner(a, q->z + k * PFX_SIDE);
        int outcome = pfx_press(s, q, PFX_AS_PRICE, a, k * PFX_SIDE, 1, value, &force);
        if (outcome == PFX_STOPPED || !pfx_optimise(s, q, PFX_SHARED ? 0 : k + 1)) return 0;
        if (outcome == PFX_SATURATED) break;
        left -= force;
    }
#else
    pfx_real force = 1, value = pfx_inner(a, q->z + k * PFX_SIDE);
    if (pfx_press(s, q, PFX_AS_PRICE, a, k * PFX_SIDE, 1, value, &force) == PFX_STOPPED) return 0;
#endif
    s->cutoff = cutoff;
    return 1;
}
#endif

/* Add a step in a mode, with its costs and its rows. Returns 0 if that stops the QP. */
static int pfx_lay_step(pfx_state *s, pfx_qp *q, int mode)
{
    int k = q->steps;
    pfx_real b[PFX_STATES];
    pfx_drift(s, k, mode, b);
#if !PFX_SHARED
    pfx_add_pushes(s, k, b);
#endif
    pfx_open_step(s, q, mode, b);
    pfx_lay_rows(s, q, k, mode, 0);
#if !PFX_SHARED
    pfx_lay_rows(s, q, k, mode, 1);
#endif
#if PFX_PRICED
    if (!pfx_charge(s, q, mode, b)) return 0;
#endif
#if PFX_WEIGHT_MODES > 1
    if (!pfx_track(s, q, k, PFX_NOW(pfx_G, s, k)[mode])) return 0;
    return k + 1 < PFX_HORIZON || pfx_track(s, q, k + 1, pfx_final_root);
#else
    return pfx_track(s, q, k + 1, k + 1 < PFX_HORIZON ? PFX_NOW(pfx_G, s, k + 1)[0] : pfx_final_root);
#endif
}

/* The cost of a QP's trajectory, summed anew. Dear charges and violations go to the sums of the
 * path, which has `chosen` steps. */
static pfx_real pfx_evaluate(pfx_state *s, const pfx_qp *q, int chosen)
{
    pfx_real cost = 0;
    for (int k = 0; k < q->steps; k++) {
        const pfx_real *z = q->z + k * PFX_SIDE, *next = z + PFX_SIDE;
        pfx_real error[PFX_SIDE];
        int mode = 0;
#if !PFX_SHARED
        PFX_FOR(d, PFX_DIGITS) mode += s->run[k + 1][d].choice * pfx_stride[d];
#endif
#if PFX_WEIGHT_MODES > 1
        cost += pfx_tracking(s, k, z, PFX_NOW(pfx_G, s, k)[mode]);
#else
        if (k + 1 < PFX_HORIZON) cost += pfx_tracking(s, k + 1, next, PFX_NOW(pfx_G, s, k + 1)[0]);
#endif
        if (k + 1 == PFX_HORIZON) cost += pfx_tracking(s, k + 1, next, pfx_final_root);
        PFX_FOR(i, PFX_STATES) error[i] = z[i] - pfx_row(s, PFX_X_REF, k)[i];
        PFX_FOR(a, PFX_INPUTS)
            error[PFX_STATES + a] = z[PFX_STATES + a] - pfx_row(s, PFX_U_REF, k)[a];
        PFX_FOR(a, PFX_INPUTS) {
            pfx_real w = pfx_inner(PFX_OF(PFX_NOW(pfx_input_root, s, k), mode)[a], error);
            cost += PFX_HALF * w * w;
        }
#if PFX_PRICED
        pfx_real price[PFX_SIDE];
        pfx_state_price(s, k + 1, price);
        cost += pfx_dot(price, next);
        PFX_FOR(a, PFX_INPUTS) cost += pfx_row(s, PFX_U_PRICE, k)[a] * z[PFX_STATES + a];
#endif
        for (int i = k * PFX_STEP_ROWS, end = i + s->rows[k][k < chosen]; i < end; i++) {
            if (q->side[i] != 2 && q->side[i] != -2) continue;
            const pfx_laid *laid = &s->laid[i];
            const pfx_limit *row = &pfx_rows[laid->index];
            pfx_real value = pfx_inner(laid->a, q->z + laid->at), slack = pfx_slack(q, laid);
            pfx_real excess = q->side[i] > 0 ? value - laid->high : laid->low - value;
            if (excess <= slack) continue;
#if PFX_TIERS
            if (row->tier >= 0) {
                pfx_cost *path = &s->floor[chosen];
                cost += pfx_add_to(s, path, row->tier, row->rate * excess, row->rate * slack);
                continue;
            }
#endif
            cost += row->rate * excess;
        }
    }
    return cost;
}

/* Solve the QP of a path with some `chosen` steps. Returns a bound on the cost of the states and
 * the inputs of every plan that begins so, or PFX_BARRED if there is none below the cutoff. */
static pfx_real pfx_settle(pfx_state *s, int chosen)
{
    pfx_qp *q = &s->qp[chosen];
    if (!pfx_optimise(s, q, chosen)) return PFX_BARRED;
    pfx_real cost = q->value = pfx_evaluate(s, q, chosen);
    s->overflow |= !pfx_sound(cost);
    if (!pfx_sound(cost)) return PFX_BARRED;
#if PFX_PRICED && !PFX_SHARED
    q->value += pfx_dot(s->middle[chosen], q->z + chosen * PFX_SIDE);
    cost += pfx_prices_to_come(s, chosen);
#endif
    return cost;
}

/* Give the next QP its share of the iterations, which ends any cycling. */
static inline void pfx_allot(pfx_state *s, pfx_real cutoff)
{
    long left = s->allowance - s->iterations;
    s->last_iteration = s->iterations + (left < PFX_QP_ITERATIONS ? left : PFX_QP_ITERATIONS);
    s->cutoff = cutoff;
}

#if PFX_LOOSE
/* Whether the weight that was added to the inputs is too slight to have shaped the plan. */
static int pfx_undistorted(const pfx_state *s)
{
    for (int k = 0; k < PFX_HORIZON; k++)
        PFX_FOR(a, PFX_INPUTS)
            if (PFX_ABS(s->u[k][a] - pfx_row(s, PFX_U_REF, k)[a]) > pfx_trusted[a]) return 0;
    return 1;
}
#endif

static void pfx_start_at(pfx_state *s, const pfx_real *x)
{
    PFX_FOR(i, PFX_STATES) s->qp[0].z[i] = x[i];
}

/* Solve the QP of the empty path, and return its bound. */
static pfx_real pfx_solve_root(pfx_state *s)
{
    pfx_qp *q = &s->qp[0];
    q->steps = q->active = 0;
    q->value = 0;
    PFX_FOR(a, PFX_INPUTS) q->z[PFX_STATES + a] = 0;
    pfx_allot(s, PFX_BARRED);
#if PFX_SHARED
    for (int k = 0; k < PFX_HORIZON; k++)
        if (!pfx_lay_step(s, q, 0)) return PFX_BARRED;
#endif
    return pfx_settle(s, 0);
}

/* Take step k of the path, and return what pfx_settle does. */
static pfx_real pfx_solve_step(pfx_state *s, int k, int mode, pfx_real cutoff)
{
    pfx_qp *q = &s->qp[k + 1];
#if PFX_PRICED && !PFX_SHARED
    cutoff = s->least[k + 1] > -PFX_HUGE ? cutoff - s->least[k + 1] : PFX_BARRED;
    PFX_FOR(i, PFX_STATES) if (s->radius[k + 1][i] > 0) cutoff = PFX_BARRED;
#endif
    pfx_allot(s, cutoff);
    pfx_copy(&s->qp[k], q);
#if PFX_SHARED
    pfx_lay_rows(s, q, k, mode, 1);
#else
    if (!pfx_lay_step(s, q, mode)) return PFX_BARRED;
#endif
    return pfx_settle(s, k + 1);
}
