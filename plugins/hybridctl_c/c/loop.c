/* ---- From a reading to the state that the next action starts from ---- */

/* Move x on by a step, under the forecast w, and at the stages of A and B if those move. */
static void pfx_transition(const pfx_state *s, const pfx_real *w, const pfx_real *stage,
                           const pfx_move *move, pfx_real *x)
{
    pfx_real next[PFX_STATES] = {0};
    (void)s, (void)w, (void)stage;
#if !PFX_LAW
    pfx_offset_by(s, w, move->mode, next);
    PFX_FOR(d, PFX_DIGITS) {
        int choice = pfx_choice_in(move->mode, d);
        PFX_FOR(i, PFX_STATES) next[i] += pfx_push[d][choice][i];
#if PFX_SCALED
        PFX_FOR(j, PFX_FORECASTS) PFX_FOR(i, PFX_STATES) next[i] += pfx_push_by[d][choice][j][i] * w[j];
#endif
    }
#elif PFX_DRIFTS
    pfx_add_drift(s, next);
#endif
    pfx_add_motion(PFX_A_AT(stage[0], move->mode), x, next);
#if PFX_INPUTS
    pfx_add_input(PFX_B_AT(stage[1], move->mode), move->u, next);
#endif
    PFX_FOR(i, PFX_STATES) x[i] = next[i];
}

#if PFX_A_MOVES || PFX_B_MOVES
/* Set the stages of A and of B, at k steps from the present. */
static void pfx_stages(const pfx_state *s, int k, pfx_real *stage)
{
#if PFX_A_MOVES
    stage[0] = *pfx_row(s, PFX_A_STAGE, k);
#endif
#if PFX_B_MOVES
    stage[1] = *pfx_row(s, PFX_B_STAGE, k);
#endif
}
#endif

#if PFX_DELAY && PFX_GUARDS
/* Whether a mode's guards hold at the state x, k steps from the present. */
static int pfx_guards_hold(const pfx_state *s, int k, int mode, const pfx_real *x, const pfx_move *move)
{
    (void)move;
    for (int j = 0; j < PFX_ROWS; j++) {
        const pfx_limit *row = &pfx_rows[j];
        if (row->mode != mode) continue;
        pfx_real value = pfx_dot(pfx_H[j], x) + PFX_OF(pfx_shift, mode)[j];
#if PFX_QP
        PFX_FOR(a, PFX_INPUTS) value += pfx_H[j][PFX_STATES + a] * move->u[a];
#endif
        pfx_real slack = PFX_ROUND_OFF * (row->size + PFX_ABS(value));
        if (value + slack < PFX_SIDE_OF(s, row, low, k)
            || value - slack > PFX_SIDE_OF(s, row, high, k))
            return 0;
    }
    return 1;
}

/* The mode that the plant will take: the one that waits if its guards hold, or else the first
 * whose guards do. */
static int pfx_taken(const pfx_state *s, int k, const pfx_real *x, const pfx_move *move)
{
    if (pfx_guards_hold(s, k, move->mode, x, move)) return move->mode;
    for (int mode = 0; mode < PFX_MODES; mode++)
        if (pfx_guards_hold(s, k, mode, x, move)) return mode;
    return move->mode;
}
#endif

#if PFX_DELAY && !PFX_LAW
/* Take the rules back to the plant's present, as pfx_look_past_delay found them. */
static void pfx_rewind(pfx_state *s)
{
    s->time = s->present.time;
    PFX_FOR(t, PFX_TRACKS) s->run[0][t] = s->present.run[t];
#if PFX_NODES
    PFX_FOR(t, PFX_TRACKS) s->node[t] = s->present.node[t];
#endif
#if PFX_CAPS
    for (int c = 0; c < PFX_CAPS; c++) s->spent[0][c] = s->present.spent[c];
    for (int k = PFX_DELAY - 1; k >= 0; k--) {
        s->oldest = (s->oldest + PFX_SPAN - 1) % PFX_SPAN;
        for (int c = 0; c < PFX_CAPS; c++) s->past[s->oldest][c] = s->present.past[k][c];
    }
#endif
}

/* Take x, the rules and the profiles through the actions that wait. */
static void pfx_look_past_delay(pfx_state *s, pfx_real *x)
{
    s->present.time = s->time;
    PFX_FOR(t, PFX_TRACKS) s->present.run[t] = s->run[0][t];
#if PFX_NODES
    PFX_FOR(t, PFX_TRACKS) s->present.node[t] = s->node[t];
#endif
#if PFX_CAPS
    for (int c = 0; c < PFX_CAPS; c++) s->present.spent[c] = s->spent[0][c];
#endif
    for (int k = 0; k < PFX_DELAY; k++) {
        pfx_move move = s->waiting[k];
#if PFX_GUARDS
        move.mode = pfx_taken(s, k, x, &move);
#endif
#if PFX_CAPS
        for (int c = 0; c < PFX_CAPS; c++) s->present.past[k][c] = s->past[s->oldest][c];
#endif
#if PFX_A_MOVES || PFX_B_MOVES
        pfx_real stage[2];
        pfx_stages(s, k, stage);
        pfx_transition(s, pfx_row(s, PFX_FORECAST, k), stage, &move, x);
#else
        pfx_transition(s, pfx_row(s, PFX_FORECAST, k), NULL, &move, x);
#endif
        pfx_pass(s, move.mode);
    }
#if PFX_VARYING
    for (int p = 0; p < PFX_PROFILES; p++) {
        s->first[p] = pfx_row(s, p, PFX_DELAY);
        s->last[p] = s->last[p] > PFX_DELAY ? s->last[p] - PFX_DELAY : 0;
    }
#endif
}
#endif

/* Move the estimate, the rules and the actions that wait past the step that the plant has taken. */
static void pfx_catch_up(pfx_state *s)
{
    s->waiting[0].mode = s->applied;
#if PFX_CARRIES
    const pfx_real *w = NULL, *stage = NULL;
#if PFX_FORECASTS
    w = s->forecast;
#endif
#if PFX_A_MOVES || PFX_B_MOVES
    stage = s->stage;
#endif
    pfx_transition(s, w, stage, &s->waiting[0], s->estimate);
#endif
#if PFX_DELAY
    for (int k = 0; k < PFX_DELAY; k++) s->waiting[k] = s->waiting[k + 1];
#endif
#if !PFX_LAW
#if PFX_DELAY
    pfx_rewind(s);
#endif
    pfx_move_on(s);
#endif
}

/* Take in a reading, and return whether there is a state to plan from. */
static int pfx_observe(pfx_state *s, const pfx_real *reading)
{
#if PFX_OUTPUTS && PFX_FALLBACK
    s->blind = pfx_correct(s, reading) ? 0 : s->blind + (s->blind <= s->patience);
    return s->blind <= s->patience;
#elif PFX_OUTPUTS
    pfx_correct(s, reading);
    return 1;
#else
    int sound = reading != NULL;
    PFX_FOR(i, PFX_OWN_STATES) sound = sound && pfx_sound(reading[i]);
    if (sound) PFX_FOR(i, PFX_OWN_STATES) s->estimate[i] = reading[i];
    return sound;
#endif
}

void pfx_reset(pfx_state *s)
{
    pfx_restart(s);
    PFX_FOR(i, PFX_STATES) s->estimate[i] = pfx_x0[i];
#if PFX_DELAY
    for (int k = 0; k < PFX_DELAY; k++) s->waiting[k] = pfx_idle[k];
#endif
#if PFX_OUTPUTS
    for (int i = 0; i < PFX_ESTIMATED; i++) {
        s->spread[i] = 1;
        PFX_FOR(j, PFX_ESTIMATED) s->root[i][j] = pfx_initial_root[i][j];
    }
#if PFX_DRIFTS
    PFX_FOR(e, PFX_DRIFTS) s->drift[e] = 0;
#endif
#if PFX_FALLBACK
    s->blind = 0;
    s->patience = PFX_PATIENCE_STEPS;
#endif
#endif
}

int pfx_step(pfx_state *s, const pfx_real *reading, const pfx_profiles *profiles, pfx_action *a)
{
    pfx_real x[PFX_STATES];
    pfx_move *chosen = &s->waiting[PFX_DELAY];
    if (s->applied >= 0) pfx_catch_up(s);
    int sound = pfx_observe(s, reading);
    PFX_FOR(i, PFX_STATES) x[i] = s->estimate[i];
#if PFX_VARYING
    sound &= pfx_read(s, profiles);
#else
    (void)profiles;
#endif
#if PFX_LAW
#if PFX_DELAY
    for (int k = 0; k < PFX_DELAY; k++) pfx_transition(s, NULL, NULL, &s->waiting[k], x);
    s->applied = s->waiting[PFX_DELAY - 1].mode; /* it goes on while the input is bad */
#endif
#else
#if PFX_CARRIES && PFX_FORECASTS
    PFX_FOR(j, PFX_FORECASTS) s->forecast[j] = pfx_row(s, PFX_FORECAST, 0)[j];
#endif
#if PFX_CARRIES && (PFX_A_MOVES || PFX_B_MOVES)
    pfx_stages(s, 0, s->stage);
#endif
#if PFX_DELAY
    pfx_look_past_delay(s, x);
#endif
#endif
#if PFX_INPUTS
    int status = pfx_decide(s, sound ? x : NULL, a, chosen->u);
#else
    int status = pfx_decide(s, sound ? x : NULL, a, NULL);
#endif
#if PFX_OWN_INPUTS
    PFX_FOR(i, PFX_OWN_INPUTS) a->u[i] = chosen->u[i];
#endif
    chosen->mode = a->mode;
    s->applied = s->waiting[0].mode;
    return status;
}
