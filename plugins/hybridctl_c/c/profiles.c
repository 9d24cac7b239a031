/* ---- Profiles, and the tables by step ---- */

/* Weights by step move on with the time, and keep their last. */
#define PFX_NOW(table, s, k) \
    (table)[(s)->time + (k) < PFX_WEIGHT_STEPS ? (s)->time + (k) : PFX_WEIGHT_STEPS - 1]

/* Row k of a profile, counted from the present. */
static inline const pfx_real *pfx_row(const pfx_state *s, int profile, int k)
{
#if PFX_VARYING
    long row = k < s->last[profile] ? k : s->last[profile];
    return s->first[profile] + row * pfx_sources[profile].width;
#else
    (void)s, (void)k;
    return pfx_own_rows + pfx_sources[profile].start;
#endif
}

/* The low or the high side of a limit at time k. */
#if PFX_MOVING_LIMITS
#define PFX_SIDE_OF(s, row, side, k) pfx_row(s, (row)->side, k)[(row)->column]
#else
#define PFX_SIDE_OF(s, row, side, k) ((void)(s), (void)(k), (row)->side)
#endif

#if PFX_VARYING
#if defined(__clang__)
#define PFX_ROLLED _Pragma("nounroll") /* to keep the code short */
#else
#define PFX_ROLLED
#endif
#endif

/* Point at the present rows, and return whether those that were given can be used. */
static int pfx_read(pfx_state *s, const pfx_profiles *given)
{
    int sound = 1;
    PFX_ROLLED for (int p = 0; p < PFX_PROFILES; p++) {
        const pfx_source *source = &pfx_sources[p];
        if (given && source->given) {
            const void *field = (const char *)given + source->at;
            const pfx_real *rows = (const pfx_real *)field, side = (pfx_real)source->side;
            long count = source->given * source->width;
            s->first[p] = rows;
            s->last[p] = source->given - 1;
#if PFX_QP || PFX_LOOP
            int usable = 1;
            PFX_ROLLED for (long i = source->unread * source->width; i < count; i++)
                usable &= source->side ? side * rows[i] > -PFX_HUGE : pfx_sound(rows[i]);
            if (usable) continue;
            sound = 0; /* the problem's own rows stand in */
#else
            PFX_ROLLED for (long i = source->unread * source->width; i < count; i++)
                sound &= source->side ? side * rows[i] > -PFX_HUGE : pfx_sound(rows[i]);
            continue;
#endif
        }
        long now = s->time < source->rows ? s->time : source->rows - 1;
#if PFX_PERIODIC
        if (source->period) now = s->phase[p];
#endif
        s->first[p] = pfx_own_rows + source->start + now * source->width;
        s->last[p] = source->rows - 1 - now;
    }
    return sound;
}

/* Set b to what a step adds to the state under the forecast w, apart from the digits' pushes. */
static inline void pfx_offset_by(const pfx_state *s, const pfx_real *w, int mode, pfx_real *b)
{
    (void)s, (void)w;
    PFX_FOR(i, PFX_STATES) b[i] = PFX_OF(pfx_offset, mode)[i];
#if PFX_FORECASTS
    for (int j = 0; j < PFX_FORECASTS; j++)
        PFX_FOR(i, PFX_STATES) b[i] += PFX_OF(pfx_E, mode)[j][i] * w[j];
#endif
#if PFX_DRIFTS
    pfx_add_drift(s, b);
#endif
}

/* Likewise for step k. */
static inline void pfx_drift(const pfx_state *s, int k, int mode, pfx_real *b)
{
    pfx_offset_by(s, pfx_row(s, PFX_FORECAST, k), mode, b);
}

/* Add to b the pushes of the digits at step k of the path. */
static inline void pfx_add_pushes(const pfx_state *s, int k, pfx_real *b)
{
#if PFX_SCALED
    PFX_FOR(j, PFX_COORDINATES) PFX_FOR(i, PFX_STATES) b[i] += pfx_basis[j][i] * s->v[k + 1][j];
#else
    PFX_FOR(d, PFX_DIGITS) PFX_FOR(i, PFX_STATES) b[i] += pfx_push[d][s->run[k + 1][d].choice][i];
#endif
}

#if PFX_INPUTS
/* Set u to the input of step k at the state x, for w = 0. */
static inline void pfx_idle_input(const pfx_state *s, int k, int mode, const pfx_real *x,
                                  pfx_real *u)
{
    (void)mode, (void)x;
    PFX_FOR(a, PFX_INPUTS) u[a] = pfx_row(s, PFX_U_REF, k)[a];
#if PFX_HOLDS
    PFX_FOR(a, PFX_INPUTS) u[a] *= PFX_OF(PFX_NOW(pfx_used, s, k), mode)[a];
#endif
#if PFX_CROSSED
    pfx_real error[PFX_STATES];
    PFX_FOR(i, PFX_STATES) error[i] = x[i] - pfx_row(s, PFX_X_REF, k)[i];
    PFX_FOR(a, PFX_INPUTS) u[a] += pfx_dot(PFX_OF(PFX_NOW(pfx_Ue, s, k), mode)[a], error);
#endif
}
#endif

/* The tracking cost of x at time k, by the root of a weight. */
static pfx_real pfx_tracking(const pfx_state *s, int k, const pfx_real *x,
                             const pfx_real (*root)[PFX_STATES])
{
    const pfx_real *reference = pfx_row(s, PFX_X_REF, k);
    pfx_real error[PFX_STATES], sum = 0;
    PFX_FOR(i, PFX_STATES) error[i] = x[i] - reference[i];
    PFX_FOR(j, PFX_RANK) {
        pfx_real y = pfx_dot(root[j], error);
        sum += y * y;
    }
    return PFX_HALF * sum;
}

#if PFX_PRICED
/* Set p to the price on x(k), for k from 1. */
static inline void pfx_state_price(const pfx_state *s, int k, pfx_real *p)
{
    const pfx_real *row = pfx_row(s, PFX_X_PRICE, k);
    PFX_FOR(i, PFX_STATES) p[i] = row[i] + (k == PFX_HORIZON ? pfx_final_price[i] : 0);
}
#endif
