/* ---- A step of a plant with unlimited inputs ----
 *
 * The least cost at which a path of modes arrives at a state is a quadratic, which moves forward
 * as in a Kalman filter. It is kept as weighted columns (Bierman, Thornton), so that it needs no
 * square root and stays positive in float32. The first input rides along, so a whole path has it.
 * With u = u_ref + Ue (x - x_ref) + Uw w, a step costs |G (x - x_ref)|^2 / 2 + |w|^2 / 2. */

#define PFX_STATE_AT(s, k) ((s)->reach[k].mean)
#define PFX_COLUMNS (PFX_STATES + PFX_INPUTS)
#define PFX_LENGTH (PFX_STATES + 2 * PFX_INPUTS)

static void pfx_start_at(pfx_state *s, const pfx_real *x)
{
    pfx_reach *r = &s->reach[0];
    PFX_FOR(i, PFX_LENGTH) r->mean[i] = 0;
    PFX_FOR(i, PFX_STATES) r->mean[i] = x[i];
    for (int j = 0; j < PFX_COLUMNS; j++) {
        r->weight[j] = 0;
        PFX_FOR(i, PFX_LENGTH) r->column[j][i] = 0;
    }
}

/* Add the tracking cost of the state, and return by how much the least cost rises. */
static pfx_real pfx_track(pfx_reach *r, const pfx_real *reference,
    const pfx_real (*root)[PFX_STATES])
{
    pfx_real cost = 0;
    for (int row = 0; row < PFX_RANK; row++) {
        pfx_real gain[PFX_LENGTH] = {0}, spread = 1, miss = 0;
        PFX_FOR(i, PFX_STATES) miss += root[row][i] * (r->mean[i] - reference[i]);
        for (int j = 0; j < PFX_STATES; j++) {
            pfx_real seen = pfx_dot(root[row], r->column[j]), weighted = r->weight[j] * seen;
            pfx_real share = seen / spread, wider = spread + weighted * seen;
            PFX_FOR(i, PFX_LENGTH) {
                pfx_real entry = r->column[j][i];
                r->column[j][i] -= share * gain[i];
                gain[i] += weighted * entry;
            }
            r->weight[j] *= spread / wider;
            spread = wider;
        }
        pfx_real pull = miss / spread;
        PFX_FOR(i, PFX_LENGTH) r->mean[i] -= gain[i] * pull;
        cost += PFX_HALF * miss * pull;
    }
    return cost;
}

#if PFX_PRICED
/* Likewise for a price on `count` entries of z from `first`, which move with some columns. */
static pfx_real pfx_charge(pfx_reach *r, int columns, int first, int count, const pfx_real *price)
{
    pfx_real cost = 0;
    for (int i = 0; i < count; i++) cost += price[i] * r->mean[first + i];
    for (int j = 0; j < columns; j++) {
        pfx_real seen = 0;
        for (int i = 0; i < count; i++) seen += price[i] * r->column[j][first + i];
        PFX_FOR(i, PFX_LENGTH) r->mean[i] -= r->weight[j] * seen * r->column[j][i];
        cost -= PFX_HALF * r->weight[j] * seen * seen;
    }
    return cost;
}
#endif

/* Give z the input of step k, and a new column for each entry of w. */
static void pfx_open_inputs(const pfx_state *s, int k, int mode, pfx_reach *r)
{
    pfx_idle_input(s, k, mode, r->mean, r->mean + PFX_STATES);
    PFX_FOR(a, PFX_INPUTS) {
        pfx_real *fresh = r->column[PFX_STATES + a];
#if PFX_CROSSED
        PFX_FOR(j, PFX_STATES)
            r->column[j][PFX_STATES + a] =
                pfx_dot(PFX_OF(PFX_NOW(pfx_Ue, s, k), mode)[a], r->column[j]);
#else
        PFX_FOR(j, PFX_STATES) r->column[j][PFX_STATES + a] = 0;
#endif
        PFX_FOR(i, PFX_LENGTH) fresh[i] = 0;
        PFX_FOR(i, PFX_INPUTS) fresh[PFX_STATES + i] = PFX_OF(PFX_NOW(pfx_Uw, s, k), mode)[a][i];
        r->weight[PFX_STATES + a] = 1;
    }
}

/* Replace the x in z by A x + B u. */
static void pfx_carry(const pfx_state *s, int k, int mode, pfx_real *z)
{
    pfx_real next[PFX_STATES] = {0};
    (void)s;
    pfx_add_motion(PFX_A_OF(s, k, mode), z, next);
    pfx_add_input(PFX_B_OF(s, k, mode), z + PFX_STATES, next);
    if (k == 0) PFX_FOR(a, PFX_INPUTS) z[PFX_COLUMNS + a] = z[PFX_STATES + a];
    PFX_FOR(i, PFX_STATES) z[i] = next[i];
}

/* Leave one column for each state, by weighted Gram-Schmidt. What is dropped does not move x. */
static void pfx_compress(pfx_reach *wide, pfx_reach *r)
{
    PFX_FOR(i, PFX_LENGTH) r->mean[i] = wide->mean[i];
    for (int a = 0; a < PFX_STATES; a++) {
        pfx_real weighted[PFX_COLUMNS], pivot = 0;
        PFX_FOR(j, PFX_COLUMNS) {
            weighted[j] = wide->weight[j] * wide->column[j][a];
            pivot += weighted[j] * wide->column[j][a];
        }
        r->weight[a] = pivot;
        PFX_FOR(i, PFX_LENGTH) r->column[a][i] = (pfx_real)(i == a);
        if (pivot < 1 / PFX_BARRED) continue;
        for (int i = a + 1; i < PFX_LENGTH; i++) {
            pfx_real shared = 0;
            PFX_FOR(j, PFX_COLUMNS) shared += weighted[j] * wide->column[j][i];
            r->column[a][i] = shared /= pivot;
            PFX_FOR(j, PFX_COLUMNS) wide->column[j][i] -= shared * wide->column[j][a];
        }
    }
}

/* Take step k of the path. Returns by how much the least cost rises. */
static pfx_real pfx_advance(pfx_state *s, int k, int mode)
{
    const pfx_real *reference = pfx_row(s, PFX_X_REF, k + 1);
    pfx_reach wide, *r = &s->reach[k + 1];
    pfx_real cost = 0, b[PFX_STATES];
    PFX_FOR(i, PFX_LENGTH) wide.mean[i] = s->reach[k].mean[i];
    for (int j = 0; j < PFX_STATES; j++) {
        wide.weight[j] = s->reach[k].weight[j];
        PFX_FOR(i, PFX_LENGTH) wide.column[j][i] = s->reach[k].column[j][i];
    }
#if PFX_WEIGHT_MODES > 1
    cost += pfx_track(&wide, pfx_row(s, PFX_X_REF, k), PFX_NOW(pfx_G, s, k)[mode]);
#endif
    pfx_open_inputs(s, k, mode, &wide);
#if PFX_PRICED
    cost += pfx_charge(&wide, PFX_COLUMNS, PFX_STATES, PFX_INPUTS, pfx_row(s, PFX_U_PRICE, k));
#endif
    pfx_carry(s, k, mode, wide.mean);
    pfx_drift(s, k, mode, b);
    pfx_add_pushes(s, k, b);
    PFX_FOR(i, PFX_STATES) wide.mean[i] += b[i];
    for (int j = 0; j < PFX_COLUMNS; j++) pfx_carry(s, k, mode, wide.column[j]);
    pfx_compress(&wide, r);
    if (k + 1 == PFX_HORIZON) cost += pfx_track(r, reference, pfx_final_root);
#if PFX_WEIGHT_MODES == 1
    else cost += pfx_track(r, reference, PFX_NOW(pfx_G, s, k + 1)[0]);
#endif
#if PFX_PRICED
    pfx_real price[PFX_STATES];
    pfx_state_price(s, k + 1, price);
    cost += pfx_charge(r, PFX_STATES, 0, PFX_STATES, price);
#endif
    return cost;
}
