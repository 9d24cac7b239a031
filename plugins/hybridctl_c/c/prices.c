/* ---- A bound on the prices to come, where the convex bound does not apply ----
 *
 * Along any one schedule, the prices after time k are p . x(k) and a constant. Over all schedules,
 * p lies within `radius` of `middle`, and the constant is at least `least`. An input counts with
 * its own cost |w|^2 / 2, so the most that it can earn is half the square of its price. */

/* The least of p . z over a box of p. */
static pfx_real pfx_lowest(const pfx_real *middle, const pfx_real *radius, const pfx_real *z)
{
    pfx_real sum = pfx_dot(middle, z);
    PFX_FOR(i, PFX_STATES) sum -= radius[i] * PFX_ABS(z[i]);
    return sum;
}

/* Set `range` to the least and the most that x(k+1) and u(k) are charged for a move of x(k) by z,
 * and of u(k) by u. `z` is what that move has added to x(k+1), apart from B u. */
static void pfx_range(const pfx_state *s, int k, int mode, const pfx_real *middle, pfx_real *z,
                      const pfx_real *u, pfx_real *range)
{
    pfx_real direct = 0;
    (void)mode, (void)u;
#if PFX_INPUTS
    PFX_FOR(a, PFX_INPUTS) direct += pfx_row(s, PFX_U_PRICE, k)[a] * u[a];
    pfx_add_input(PFX_B_OF(s, k, mode), u, z);
#endif
    range[0] = direct + pfx_lowest(middle, s->radius[k + 1], z);
    range[1] = 2 * (direct + pfx_dot(middle, z)) - range[0];
}

#if PFX_QP
/* The least of w^2 / 2 + price * w, for entry a of w at step k, within its input's own limits. */
static pfx_real pfx_best_use(const pfx_state *s, int k, int mode, int a, pfx_real price)
{
    pfx_real w = -price, unit = PFX_OF(PFX_NOW(pfx_Uw, s, k), mode)[a][a];
    for (int j = 0; j < PFX_ROWS && pfx_alone[a]; j++) {
        const pfx_limit *row = &pfx_rows[j];
        pfx_real factor = pfx_H[j][PFX_STATES + a];
        if (!row->on_inputs || row->input != a || factor == 0) continue;
        if (row->mode >= 0 && row->mode != mode) continue;
        pfx_real idle = factor * pfx_row(s, PFX_U_REF, k)[a] + PFX_OF(pfx_shift, mode)[j];
        pfx_real low = PFX_SIDE_OF(s, row, low, k) - idle;
        pfx_real high = PFX_SIDE_OF(s, row, high, k) - idle;
        if (factor * unit * w > high) w = high / (factor * unit);
        if (factor * unit * w < low) w = low / (factor * unit);
    }
    return w * (PFX_HALF * w + price);
}
#endif

/* The least that step k in a mode adds to the constant. */
static pfx_real pfx_least_added(const pfx_state *s, int k, int mode, const pfx_real *middle)
{
    pfx_real z[PFX_STATES] = {0}, u[PFX_INPUTS + 1] = {0}, range[2];
#if PFX_INPUTS
    pfx_idle_input(s, k, mode, z, u);
#endif
    pfx_drift(s, k, mode, z);
    PFX_FOR(d, PFX_DIGITS) PFX_FOR(i, PFX_STATES) z[i] += pfx_push[d][pfx_choice_in(mode, d)][i];
    pfx_range(s, k, mode, middle, z, u, range);
    pfx_real added = range[0];
#if PFX_INPUTS
    for (int a = 0; a < PFX_INPUTS; a++) {
        PFX_FOR(i, PFX_STATES) z[i] = 0;
        pfx_range(s, k, mode, middle, z, PFX_OF(PFX_NOW(pfx_Uw, s, k), mode)[a], range);
#if PFX_QP
        PFX_FOR(end, 2) range[end] = pfx_best_use(s, k, mode, a, range[end]);
        added += range[0] < range[1] ? range[0] : range[1];
#else
        pfx_real most = range[1] > -range[0] ? range[1] : range[0];
        added -= PFX_HALF * most * most;
#endif
    }
#endif
    return added;
}

static void pfx_lay_prices(pfx_state *s)
{
    PFX_FOR(i, PFX_STATES) s->middle[PFX_HORIZON][i] = s->radius[PFX_HORIZON][i] = 0;
    s->least[PFX_HORIZON] = 0;
    for (int k = PFX_HORIZON - 1; k >= 0; k--) {
        pfx_real middle[PFX_STATES], least = 0;
        pfx_state_price(s, k + 1, middle);
        PFX_FOR(i, PFX_STATES) middle[i] += s->middle[k + 1][i];
        for (int mode = 0; mode < PFX_MODES; mode++) {
            pfx_real added = pfx_least_added(s, k, mode, middle);
            if (!pfx_sound(added)) added = -PFX_BARRED;
            if (mode == 0 || added < least) least = added;
        }
        s->least[k] = s->least[k + 1] + least;
        for (int j = 0; j < PFX_STATES; j++) {
            pfx_real low = 0, high = 0;
            for (int mode = 0; mode < PFX_MODES; mode++) {
                pfx_real z[PFX_STATES], u[PFX_INPUTS + 1] = {0}, range[2];
                PFX_FOR(i, PFX_STATES) z[i] = PFX_A_OF(s, k, mode)[j][i];
#if PFX_INPUTS && PFX_CROSSED
                PFX_FOR(a, PFX_INPUTS) u[a] = PFX_OF(PFX_NOW(pfx_Ue, s, k), mode)[a][j];
#endif
                pfx_range(s, k, mode, middle, z, u, range);
                if (mode == 0 || range[0] < low) low = range[0];
                if (mode == 0 || range[1] > high) high = range[1];
            }
            s->middle[k][j] = PFX_HALF * (high + low);
            s->radius[k][j] = PFX_HALF * (high - low);
        }
    }
}

/* A bound on the prices after time k of the path. */
static pfx_real pfx_prices_to_come(const pfx_state *s, int k)
{
#if PFX_QP
    /* The QP has counted `middle`. A move by sum_j e_j column[j] costs it at least
     * sum_j e_j^2 / (2 weight[j]) more, and gains at most the radius times the move of x(k). */
    const pfx_qp *q = &s->qp[k];
    pfx_real bound = s->least[k] + pfx_lowest(s->middle[k], s->radius[k], q->z + k * PFX_SIDE);
    for (int j = 0; j < PFX_COUNT(q); j++) {
        pfx_real most = 0;
        PFX_FOR(i, PFX_STATES) most += s->radius[k][i] * PFX_ABS(q->column[j][k * PFX_SIDE + i]);
        bound -= PFX_HALF * q->weight[j] * most * most;
    }
#else
    pfx_real bound = s->least[k] + pfx_lowest(s->middle[k], s->radius[k], PFX_STATE_AT(s, k));
#if PFX_INPUTS
    for (int j = 0; j < PFX_STATES; j++) {
        const pfx_real *column = s->reach[k].column[j];
        pfx_real centre = pfx_dot(s->middle[k], column);
        pfx_real most = PFX_ABS(centre) + centre - pfx_lowest(s->middle[k], s->radius[k], column);
        bound -= PFX_HALF * s->reach[k].weight[j] * most * most;
    }
#endif
#endif
    return pfx_sound(bound) ? bound : -PFX_HUGE;
}
