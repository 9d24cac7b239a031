/* ---- A dual active-set method (Goldfarb, Idnani) on a trajectory ----
 *
 * z = (x(0), u(0), x(1), ...) is the best trajectory under the active rows. The inverse Hessian is
 * sum_j weight[j] column[j] column[j]', and each column is a change of z that keeps the dynamics.
 * Active row i sees 1 of column i, R[j][i] of an earlier column j, and nothing of a later one. So
 * the columns from `active` on are the ways in which z is still free. The weights stand in for
 * square roots, as in Bierman's and Gentleman's updates.
 *
 * A limit, a square of the cost and a price all enter in one way: a force on their row grows, and
 * an active row is dropped when its multiplier reaches zero or its soft price. For a limit or a
 * square `value` only rises meanwhile, and is a lower bound at all times. */

enum { PFX_AS_LIMIT, PFX_AS_SQUARE, PFX_AS_PRICE };
enum { PFX_REACHED, PFX_SATURATED, PFX_PARTLY, PFX_CONFLICT, PFX_STOPPED };

#define PFX_COUNT(q) ((q)->steps * PFX_INPUTS) /* of columns */

/* Over the entries of z that can move. */
#define PFX_ALONG(e, q) \
    for (int e = PFX_STATES, end = (q)->steps * PFX_SIDE + PFX_STATES; e < end; e++)

/* Of two vectors like (x, u). */
static inline pfx_real pfx_inner(const pfx_real *a, const pfx_real *z)
{
    pfx_real sum = a[0] * z[0];
    PFX_FOR(i, PFX_SIDE - 1) sum += a[i + 1] * z[i + 1];
    return sum;
}

static inline void pfx_shift_by(pfx_qp *q, pfx_real amount, const pfx_real *way)
{
    PFX_ALONG(e, q) q->z[e] -= amount * way[e];
}

#if PFX_UNEVEN
/* The most that a column moves an input, in units in which the inputs have like effects. */
static pfx_real pfx_extent(const pfx_qp *q, int j)
{
    pfx_real most = 0;
    for (int k = 0; k < q->steps; k++)
        PFX_FOR(a, PFX_INPUTS) {
            pfx_real move = PFX_ABS(q->column[j][k * PFX_SIDE + PFX_STATES + a]);
            if (move > most * pfx_input_unit[a]) most = move / pfx_input_unit[a];
        }
    return most;
}

/* Beside a cheap input, a dear one yields less than `noise`, and may still be the only way to keep
 * a limit. So a part of a row is round-off only if it is also faint whatever the weights. Clears
 * those parts, and returns the yield that is left. */
static pfx_real pfx_sift(const pfx_qp *q, pfx_real *seen, pfx_real *fall, pfx_real yield,
                         pfx_real noise)
{
    pfx_real largest = -1, left = 0;
    for (int j = 0; j < (yield > noise ? q->active : PFX_COUNT(q)); j++) {
        pfx_real *part = j < q->active ? &fall[j] : &seen[j];
        if (*part == 0 || q->weight[j] * *part * *part > noise) continue;
        if (largest < 0)
            for (int i = 0; i < PFX_COUNT(q); i++) {
                pfx_real share = seen[i] == 0 ? 0 : PFX_ABS(seen[i]) / pfx_extent(q, i);
                largest = share > largest ? share : largest;
            }
        if (PFX_ABS(*part) <= PFX_FAINT * largest * pfx_extent(q, j)) *part = 0;
        else if (j >= q->active) left += q->weight[j] * *part * *part;
    }
    return yield > noise ? yield : left;
}
#endif

/* Set `seen` to what the row a at z[at] sees of each column, and `fall` to how each multiplier
 * falls under a unit force on that row. Returns how far the row yields to it: 0 if it depends on
 * the active rows. */
static pfx_real pfx_respond(const pfx_qp *q, const pfx_real *a, int at, pfx_real *seen,
                            pfx_real *fall)
{
    pfx_real held = 0, yield = 0;
    for (int j = q->active; j < PFX_COUNT(q); j++) {
        seen[j] = pfx_inner(a, q->column[j] + at);
        yield += q->weight[j] * seen[j] * seen[j];
    }
    for (int j = q->active - 1; j >= 0; j--) {
        pfx_real rest = seen[j] = pfx_inner(a, q->column[j] + at);
        held += q->weight[j] * rest * rest;
        for (int i = q->active - 1; i > j; i--) rest -= q->R[j][i] * fall[i];
        fall[j] = rest;
    }
    pfx_real noise = PFX_DEPENDENT * (held + yield);
#if PFX_UNEVEN
    return pfx_sift(q, seen, fall, yield, noise);
#else
    for (int j = 0; j < q->active; j++)
        if (q->weight[j] * fall[j] * fall[j] <= noise) fall[j] = 0;
    return yield > noise ? yield : 0;
#endif
}

/* One column of Bierman's update. Returns `spread` with that column's part. */
static inline pfx_real pfx_sweep(pfx_qp *q, int j, pfx_real seen, pfx_real spread, pfx_real *gain)
{
    pfx_real weighted = q->weight[j] * seen, share = seen / spread, *column = q->column[j];
    pfx_real wider = spread + weighted * seen;
    PFX_ALONG(e, q) {
        pfx_real entry = column[e];
        column[e] = entry - share * gain[e];
        gain[e] += weighted * entry;
    }
    q->weight[j] *= spread / wider;
    return wider;
}

/* Move z under the last `force` on a row, and give the row the next active column. */
static void pfx_activate(pfx_qp *q, pfx_real *seen, pfx_real force)
{
    int first = q->active, pivot = first;
    pfx_real gain[PFX_LENGTH] = {0}, spread = 0;
    for (int j = first; j < PFX_COUNT(q); j++) {
        pfx_real part = q->weight[j] * seen[j] * seen[j];
        if (part > spread) spread = part, pivot = j;
    }
    pfx_real weighted = q->weight[pivot] * seen[pivot];
    PFX_ALONG(e, q) gain[e] = weighted * q->column[pivot][e];
    PFX_ALONG(e, q) q->column[pivot][e] = q->column[first][e];
    q->weight[pivot] = q->weight[first];
    seen[pivot] = seen[first];
    for (int j = first + 1; j < PFX_COUNT(q); j++)
        if (seen[j] != 0) spread = pfx_sweep(q, j, seen[j], spread, gain);
    pfx_shift_by(q, force, gain);
    pfx_real unit = 1 / spread;
    PFX_ALONG(e, q) q->column[first][e] = unit * gain[e];
    q->weight[first] = spread;
    for (int j = 0; j < first; j++) q->R[j][first] = seen[j];
}

/* Move z under the last `force` on a row, and add the row's square to the Hessian. */
static void pfx_absorb(pfx_qp *q, const pfx_real *seen, pfx_real force)
{
    pfx_real gain[PFX_LENGTH] = {0}, later[PFX_VARIABLES], spread = 1;
    for (int j = PFX_COUNT(q) - 1; j >= q->active; j--)
        if (seen[j] != 0) spread = pfx_sweep(q, j, seen[j], spread, gain);
    pfx_shift_by(q, force, gain);
    for (int j = q->active - 1; j >= 0; j--) { /* `later` is what each active row sees of `gain` */
        pfx_real share = seen[j] / spread, weighted = later[j] = q->weight[j] * seen[j];
        for (int i = j + 1; i < q->active; i++) {
            pfx_real entry = q->R[j][i];
            q->R[j][i] -= share * later[i];
            later[i] += weighted * entry;
        }
        spread = pfx_sweep(q, j, seen[j], spread, gain);
    }
}

/* Take an active row out, and rotate its column past the others to the free ones. */
static void pfx_drop(pfx_qp *q, int place)
{
    q->active--;
    for (int j = 0; j < place; j++)
        for (int i = place; i < q->active; i++) q->R[j][i] = q->R[j][i + 1];
    for (int j = place; j < q->active; j++) {
        pfx_real seen = q->R[j][j + 1], spread = q->weight[j] * seen * seen + q->weight[j + 1];
        pfx_real own = q->weight[j] * seen / spread, other = q->weight[j + 1] / spread;
        PFX_ALONG(e, q) {
            pfx_real a = q->column[j][e], b = q->column[j + 1][e];
            q->column[j][e] = own * a + other * b;
            q->column[j + 1][e] = a - seen * b;
        }
        for (int i = j + 2; i <= q->active; i++) {
            pfx_real a = q->R[j][i], b = q->R[j + 1][i];
            q->R[j][i - 1] = own * a + other * b;
            q->R[j + 1][i] = a - seen * b;
        }
        q->weight[j + 1] = q->weight[j] * other;
        q->weight[j] = spread;
        q->y[j] = q->y[j + 1];
        q->row[j] = q->row[j + 1];
    }
}

/* The end of its range that an active row's multiplier meets as it moves at some rate. */
static inline pfx_real pfx_end_of(const pfx_state *s, const pfx_qp *q, int place, pfx_real rate)
{
    const pfx_laid *row = &s->laid[q->row[place]];
    if ((rate > 0) != (q->side[q->row[place]] > 0) && row->low < row->high) return 0;
    return rate > 0 ? row->cap : -row->cap;
}

/* The most that a unit force moves an input, as a share of that input's size. */
static pfx_real pfx_speed(const pfx_qp *q, const pfx_real *seen)
{
    pfx_real most = 0;
    for (int k = 0; k < q->steps; k++)
        PFX_FOR(a, PFX_INPUTS) {
            pfx_real move = 0;
            for (int j = q->active; j < PFX_COUNT(q); j++)
                move += q->weight[j] * seen[j] * q->column[j][k * PFX_SIDE + PFX_STATES + a];
            move = PFX_ABS(move) / pfx_input_size[a];
            most = move > most ? move : most;
        }
    return most;
}

/* Raise a force that lowers `sign` times the row a at z[at], which is `excess` past its aim, by at
 * most *force. That becomes the force that was added. Each turn of the loop is one iteration. */
static int pfx_press(pfx_state *s, pfx_qp *q, int kind, const pfx_real *a, int at, pfx_real sign,
                     pfx_real excess, pfx_real *force)
{
    pfx_real seen[PFX_VARIABLES], fall[PFX_VARIABLES], most = *force;
    for (*force = 0;;) {
        if (s->iterations >= s->last_iteration) return s->cut_short = 1, PFX_STOPPED;
        s->iterations++;
        pfx_real yield = pfx_respond(q, a, at, seen, fall), step = most - *force;
        pfx_real give = kind == PFX_AS_SQUARE ? yield + 1 : yield, stop = 0;
        int reached = kind != PFX_AS_PRICE && give > 0 && !(excess / give > step), blocking = -1;
        if (reached) step = excess / give;
#if PFX_STAGED
        pfx_real speed = kind == PFX_AS_PRICE && yield > 0 ? pfx_speed(q, seen) : 0;
        int partly = speed * step > s->stride;
        if (partly) step = s->stride / speed;
#endif
        for (int j = 0; j < q->active; j++) {
            if (fall[j] == 0) continue;
            pfx_real rate = -sign * fall[j], end = pfx_end_of(s, q, j, rate);
            if (pfx_sound(end) && (end - q->y[j]) / rate < step)
                step = (end - q->y[j]) / rate, stop = end, blocking = j;
        }
        if (step < 0) step = 0;
        if (!pfx_sound(step)) {
            s->overflow |= kind != PFX_AS_LIMIT || !pfx_sound(excess);
            return *force > 0 || kind != PFX_AS_LIMIT ? PFX_STOPPED : PFX_CONFLICT;
        }
        q->value += step * (excess - PFX_HALF * step * give);
        s->overflow |= !pfx_sound(q->value);
        if (!(q->value < s->cutoff)) return PFX_STOPPED;
        excess -= step * give;
        *force += step;
        for (int j = 0; j < q->active; j++) q->y[j] -= sign * step * fall[j];
        if (reached && blocking < 0) {
            if (kind == PFX_AS_SQUARE) pfx_absorb(q, seen, sign * step);
            else pfx_activate(q, seen, sign * step);
            return PFX_REACHED;
        }
        if (yield > 0)
            for (int j = q->active; j < PFX_COUNT(q); j++)
                pfx_shift_by(q, sign * step * q->weight[j] * seen[j], q->column[j]);
#if PFX_STAGED
        if (blocking < 0 && partly) return PFX_PARTLY;
#endif
        if (blocking < 0) return PFX_SATURATED;
        q->side[q->row[blocking]] = (signed char)(stop > 0 ? 2 : stop < 0 ? -2 : 0);
        pfx_drop(q, blocking);
    }
}

/* By how much a row may be passed, for round-off. */
static inline pfx_real pfx_slack(const pfx_qp *q, const pfx_laid *row)
{
    pfx_real size = row->size;
    PFX_FOR(i, PFX_SIDE) size += PFX_ABS(row->a[i] * q->z[row->at + i]);
    return PFX_ROUND_OFF * size;
}

/* Whether a row that conflicts with the active ones does so by round-off alone, once those are put
 * back on their limits. If so, it gets that much more slack. */
static int pfx_excused(const pfx_state *s, pfx_qp *q, pfx_laid *row)
{
    for (int j = 0; j < q->active; j++) {
        const pfx_laid *held = &s->laid[q->row[j]];
        pfx_real limit = q->side[q->row[j]] > 0 ? held->high : held->low;
        pfx_shift_by(q, pfx_inner(held->a, q->z + held->at) - limit, q->column[j]);
    }
    pfx_real value = pfx_inner(row->a, q->z + row->at), slack = pfx_slack(q, row);
    pfx_real excess = value > row->high ? value - row->high : row->low - value;
    if (excess <= slack) return 1;
    if (row->excused || excess > 8 * slack) return 0;
    row->size += 8 * slack / PFX_ROUND_OFF;
    return row->excused = 1;
}

/* The row that is most at odds with its multiplier, or -1. The steps before `chosen` have a mode.
 * A row that is paid for is at odds when it comes back inside its limit. */
static int pfx_worst_row(const pfx_state *s, const pfx_qp *q, int chosen)
{
    pfx_real most = 0;
    int worst = -1;
    for (int k = 0; k < q->steps; k++)
        for (int i = k * PFX_STEP_ROWS, end = i + s->rows[k][k < chosen]; i < end; i++) {
            const pfx_laid *row = &s->laid[i];
            if (q->side[i] & 1) continue;
            pfx_real value = pfx_inner(row->a, q->z + row->at);
            pfx_real over = value - row->high, under = row->low - value;
            pfx_real excess = over > under ? over : under;
            if (q->side[i]) excess = q->side[i] > 0 ? -over : -under;
            if (excess * row->scale > most && excess > pfx_slack(q, row))
                most = excess * row->scale, worst = i;
        }
    return worst;
}

/* Bring in the rows until all are kept. Returns 0 if the hard ones conflict, if `value` has reached
 * the cutoff, or if the iterations have run out. */
static int pfx_optimise(pfx_state *s, pfx_qp *q, int chosen)
{
    for (int i; (i = pfx_worst_row(s, q, chosen)) >= 0;) {
        pfx_laid *row = &s->laid[i];
#if PFX_MOVING_LIMITS
        if (!pfx_sound(row->cap) && row->low - row->high > pfx_slack(q, row)) return 0;
#endif
        pfx_real value = pfx_inner(row->a, q->z + row->at), force = row->cap;
        int paid = q->side[i] != 0, high = paid ? q->side[i] > 0 : value > row->high;
        pfx_real side = high ? 1 : -1, sign = paid ? -side : side;
        pfx_real excess = sign * (value - (high ? row->high : row->low));
        int outcome = pfx_press(s, q, PFX_AS_LIMIT, row->a, row->at, sign, excess, &force);
        if (outcome == PFX_REACHED) {
            q->side[i] = (signed char)side;
            q->row[q->active] = i;
            q->y[q->active++] = side * (paid ? row->cap - force : force);
        } else if (outcome == PFX_SATURATED) {
            q->side[i] = (signed char)(paid ? 0 : 2 * side);
        } else if (outcome == PFX_STOPPED || !pfx_excused(s, q, row)) {
            return 0;
        }
    }
    return 1;
}
