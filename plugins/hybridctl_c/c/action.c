/* ---- The hard limits on the inputs alone, which every action keeps ---- */

#if PFX_COUPLED
/* Move u to the nearest input within the `count` rows that are laid. It aims a little inside those
 * that involve several inputs, so that round-off does not take it out again. */
static int pfx_project(pfx_state *s, int count, pfx_real *u, pfx_real inside)
{
    pfx_qp *q = &s->qp[0];
    q->steps = 1;
    q->active = 0;
    q->value = 0;
    for (int e = 0; e < 2 * PFX_SIDE; e++) q->z[e] = 0;
    for (int a = 0; a < PFX_INPUTS; a++) {
        for (int e = 0; e < 2 * PFX_SIDE; e++) q->column[a][e] = 0;
        q->column[a][PFX_STATES + a] = pfx_input_size[a];
        q->weight[a] = 1;
        q->z[PFX_STATES + a] = u[a];
    }
    for (int i = 0; i < count; i++) {
        pfx_laid *row = &s->laid[i];
        pfx_real margin = pfx_rows[row->index].input < 0 ? inside * pfx_slack(q, row) : 0;
        if (row->high - row->low > 4 * PFX_ABS(margin)) row->low += margin, row->high -= margin;
        q->side[i] = 0;
    }
    s->rows[0][0] = count;
    s->cutoff = PFX_BARRED;
    s->last_iteration = s->iterations + PFX_ACTION_ITERATIONS;
    if (!pfx_optimise(s, q, 0)) return 0;
    PFX_FOR(a, PFX_INPUTS) u[a] = q->z[PFX_STATES + a];
    return 1;
}
#endif

/* Lay a mode's limits on the present inputs, and return how many there are. */
static int pfx_lay_input_rows(pfx_state *s, int mode)
{
    int count = 0;
    for (int j = 0; j < PFX_ROWS; j++)
        if (pfx_rows[j].on_inputs && (pfx_rows[j].mode < 0 || pfx_rows[j].mode == mode))
            count += pfx_lay_row(s, 0, j, mode, &s->laid[count]);
    return count;
}

/* Move u within a mode's limits on the inputs. Returns whether they leave any input. */
static int pfx_confine(pfx_state *s, int mode, pfx_real *u)
{
    int kept = 1;
#if PFX_COUPLED
    kept = pfx_project(s, pfx_lay_input_rows(s, mode), u, 4)
        || pfx_project(s, pfx_lay_input_rows(s, mode), u, 0);
#endif
    int count = pfx_lay_input_rows(s, mode);
    for (int pass = 0; pass < 2; pass++) /* the second finds nothing to do, unless rows conflict */
        for (int i = count - 1; i >= 0; i--) { /* the bounds come first, so they have the last word */
            const pfx_laid *row = &s->laid[i];
            int a = pfx_rows[row->index].input;
            if (a < 0) continue;
            pfx_real factor = row->a[PFX_STATES + a], value = factor * u[a];
            pfx_real limit = value > row->high ? row->high : value < row->low ? row->low : value;
            if (limit == value) continue;
            if (pass || factor == 0)
                kept &= PFX_ABS(limit - value) <= PFX_ROUND_OFF * (row->size + PFX_ABS(limit));
            if (factor != 0) u[a] = limit / factor;
        }
    return kept;
}

/* Set u to the input nearest a wanted one within a mode's limits, and return that mode. If it
 * leaves none, another mode that the rules admit takes its place. */
static int pfx_confined(pfx_state *s, int mode, const pfx_real *wanted, pfx_real *u)
{
    for (int i = 0; i <= PFX_MODES; i++) {
        int other = (mode + i) % PFX_MODES;
        if (other != mode && !pfx_legal(s, other)) continue;
        PFX_FOR(a, PFX_INPUTS) u[a] = wanted[a];
        if (pfx_confine(s, other, u) || s->found) return other;
    }
    return mode;
}
