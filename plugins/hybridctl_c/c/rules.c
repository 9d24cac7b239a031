/* ---- The switching rules ----
 *
 * Each digit is a track. Where the rules or the switching costs of several devices are stated on
 * the whole plant, that is one track more. A change that is not allowed costs PFX_BARRED. */

#define PFX_SLOTS ((long)PFX_HORIZON * PFX_DIGITS)
#define PFX_DIVE (PFX_SLOTS + (long)PFX_HORIZON * PFX_CHOICES) /* the most nodes of one dive */

/* What a track is in a mode of the plant. */
static inline int pfx_choice_in(int mode, int t)
{
    return t < PFX_DIGITS ? mode / pfx_stride[t] % pfx_choices[t] : mode;
}

/* The row of a digit's tables that follows a choice. */
static inline int pfx_after(int choice) { return PFX_BEFORE > 1 ? choice + 1 : 0; }

#if PFX_CAPS
static inline int pfx_spends(int c, int before, int choice)
{
    return pfx_caps[c].choice < 0 ? before >= 0 && before != choice : pfx_caps[c].choice == choice;
}

/* What the steps before k have spent of a cap, within the span that ends with step k. */
static inline long pfx_standing(const pfx_state *s, int k, int c)
{
    return s->spent[k][c] - s->past[(s->oldest + k) % PFX_SPAN][c];
}
#endif

/* Whether the dwell times and the caps let track t take a choice at step k of the path. */
static inline int pfx_admits(const pfx_state *s, int k, int t, int choice)
{
    const pfx_run *run = &s->run[k][t];
    (void)run, (void)choice;
#if PFX_DWELLS
    if (choice == run->choice ? run->may == 0 : run->must > 0) return 0;
#endif
#if PFX_CAPS
    for (int c = 0; c < PFX_CAPS; c++)
        if (pfx_caps[c].track == t && pfx_spends(c, run->choice, choice)
            && pfx_standing(s, k, c) >= pfx_caps[c].most)
            return 0;
#endif
#if PFX_NODES
    if (k == 0 && s->node[t] >= 0) {
        long left = PFX_SPAN - 1 - s->time, next = pfx_next_node[s->node[t]][choice];
        if (left < pfx_foresight[t]) left = pfx_foresight[t];
        if (pfx_lasts[s->node[t]] > left && pfx_lasts[next] < left) return 0;
    }
#endif
    return 1;
}

/* Extend track t of the path by a choice at step k. One that breaks a rule starts a new run. */
static inline void pfx_take(pfx_state *s, int k, int t, int choice)
{
    const pfx_run *run = &s->run[k][t];
    pfx_run *next = &s->run[k + 1][t];
    (void)run;
    next->choice = choice;
#if PFX_DWELLS
    if (choice == run->choice && run->may != 0) {
        next->must = run->must - (run->must > 0);
        next->may = run->may - (run->may > 0); /* -1 is for ever */
    } else {
        next->must = pfx_must[t][choice];
        next->may = pfx_may[t][choice];
    }
#endif
#if PFX_CAPS
    for (int c = 0; c < PFX_CAPS; c++)
        if (pfx_caps[c].track == t)
            s->spent[k + 1][c] = pfx_standing(s, k, c) + pfx_spends(c, run->choice, choice);
#endif
}

/* What the whole plant's own track charges for a mode at step k of the path. */
static inline pfx_real pfx_whole_charge(const pfx_state *s, int k, int mode)
{
    (void)s, (void)k, (void)mode;
#if PFX_TRACKS > PFX_DIGITS
    if (!pfx_admits(s, k, PFX_DIGITS, mode)) return PFX_BARRED;
    return PFX_OF(pfx_whole_change, s->run[k][PFX_DIGITS].choice + 1)[mode];
#else
    return 0;
#endif
}

static int pfx_legal(const pfx_state *s, int mode)
{
    for (int d = 0; d < PFX_DIGITS; d++) {
        int choice = pfx_choice_in(mode, d);
        if (pfx_change[d][pfx_after(s->run[0][d].choice)][choice] >= PFX_HUGE
            || !pfx_admits(s, 0, d, choice))
            return 0;
    }
    return pfx_whole_charge(s, 0, mode) < PFX_HUGE;
}

/* The first mode from `wanted` on that the rules admit now. */
static int pfx_legal_mode(const pfx_state *s, int wanted)
{
    for (int i = 0; i < PFX_MODES; i++)
        if (pfx_legal(s, (wanted + i) % PFX_MODES)) return (wanted + i) % PFX_MODES;
    return wanted;
}

#if !PFX_RULED
#define pfx_last_resort(s, wanted) (wanted) /* no rule can bar a mode */
#elif PFX_NODES
/* Likewise, but where every such mode leads to a dead end, one that only breaks no rule yet. */
static int pfx_last_resort(pfx_state *s, int wanted)
{
    long node[PFX_TRACKS];
    int mode = pfx_legal_mode(s, wanted);
    if (pfx_legal(s, mode)) return mode;
    for (int t = 0; t < PFX_TRACKS; t++) node[t] = s->node[t], s->node[t] = -1;
    mode = pfx_legal_mode(s, wanted);
    for (int t = 0; t < PFX_TRACKS; t++) s->node[t] = node[t];
    return mode;
}
#else
#define pfx_last_resort pfx_legal_mode
#endif

/* Make a step in a mode a part of the past. */
static inline void pfx_pass(pfx_state *s, int mode)
{
    PFX_FOR(t, PFX_TRACKS) pfx_take(s, 0, t, pfx_choice_in(mode, t));
#if PFX_CAPS
    for (int c = 0; c < PFX_CAPS; c++) {
        int t = pfx_caps[c].track, spends = pfx_spends(c, s->run[0][t].choice, s->run[1][t].choice);
        s->past[s->oldest][c] = (unsigned char)spends;
        s->spent[0][c] = s->spent[1][c];
    }
    s->oldest = (s->oldest + 1) % PFX_SPAN;
#endif
    PFX_FOR(t, PFX_TRACKS) {
        s->run[0][t] = s->run[1][t];
#if PFX_NODES
        if (s->node[t] >= 0) s->node[t] = pfx_next_node[s->node[t]][s->run[0][t].choice];
#endif
    }
#if PFX_VARYING || PFX_NODES || PFX_WEIGHT_STEPS > 1
    s->time += s->time < PFX_LAST_TIME;
#endif
}

/* Pass the applied mode, and move the plan on by a step. */
static void pfx_move_on(pfx_state *s)
{
    pfx_pass(s, s->applied);
    for (int k = 0; k < PFX_HORIZON; k++)
        PFX_FOR(d, PFX_DIGITS) s->plan[k][d] = (short)(k + 1 < PFX_HORIZON ? s->plan[k + 1][d] : -1);
#if PFX_QP
    for (int k = 1; k < PFX_HORIZON; k++) PFX_FOR(a, PFX_INPUTS) s->u[k - 1][a] = s->u[k][a];
#endif
#if PFX_PERIODIC
    for (int p = 0; p < PFX_PROFILES; p++)
        s->phase[p] = s->phase[p] + 1 < pfx_sources[p].period ? s->phase[p] + 1 : 0;
#endif
}

static void pfx_restart(pfx_state *s)
{
    s->node_limit = PFX_NODE_LIMIT;
#if PFX_QP
    s->iteration_limit = PFX_ITERATION_LIMIT;
    for (int k = 0; k < PFX_HORIZON; k++) PFX_FOR(a, PFX_INPUTS) s->u[k][a] = 0;
#endif
#if PFX_HARD
    s->reserve = 16 * PFX_DIVE;
    s->settled = 0;
#endif
#if PFX_HARD && !PFX_TIERS
    s->leeway[0] = 0;
#endif
    s->time = 0;
#if PFX_PERIODIC
    for (int p = 0; p < PFX_PROFILES; p++) s->phase[p] = 0;
#endif
    s->applied = -1;
    for (int k = 0; k < PFX_HORIZON; k++) PFX_FOR(d, PFX_DIGITS) s->plan[k][d] = -1;
    for (int t = 0; t < PFX_TRACKS; t++) {
        s->run[0][t] = pfx_first_run[t];
#if PFX_NODES
        s->node[t] = pfx_first_node[t];
#endif
    }
#if PFX_CAPS
    s->oldest = 0;
    for (int c = 0; c < PFX_CAPS; c++) {
        s->spent[0][c] = 0;
        for (long k = 0; k < PFX_SPAN; k++) s->past[k][c] = 0;
    }
#endif
}

int pfx_applied(pfx_state *s, int mode)
{
    if (mode < 0 || mode >= PFX_MODES || s->applied < 0) return PFX_BAD_INPUT;
    s->applied = mode;
    return PFX_OPTIMAL;
}
