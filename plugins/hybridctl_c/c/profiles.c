/* ---- Profiles, and the plant's tables by step and mode ---- */

/* A table has one entry for all modes, or one for each. */
#define PFX_OF(table, mode) (table)[sizeof(table) > sizeof((table)[0]) ? (mode) : 0]

/* Weights by step move on with the time, and keep their last. */
#define PFX_NOW(table, s, k) \
    (table)[(s)->time + (k) < PFX_WEIGHT_STEPS ? (s)->time + (k) : PFX_WEIGHT_STEPS - 1]

/* Row k of a profile, counted from the present. */
static inline const pfx_real *pfx_row(const pfx_state *s, int profile, int k)
{
    long row = k < s->last[profile] ? k : s->last[profile];
    return s->first[profile] + row * pfx_sources[profile].width;
}

/* Point at the present rows, and return whether those that were given can be used. */
static int pfx_read(pfx_state *s, const pfx_profiles *given)
{
    int sound = 1;
    for (int p = 0; p < PFX_PROFILES; p++) {
        const pfx_source *source = &pfx_sources[p];
        if (given && source->given) {
            const void *field = (const char *)given + source->at;
            const pfx_real *rows = (const pfx_real *)field, side = (pfx_real)source->side;
            s->first[p] = rows;
            s->last[p] = source->given - 1;
            for (long i = source->unread * source->width; i < source->given * source->width; i++)
                sound &= source->side ? side * rows[i] > -PFX_HUGE : pfx_sound(rows[i]);
        } else {
            long now = s->time < source->rows ? s->time : source->rows - 1;
            s->first[p] = pfx_own_rows + source->start + now * source->width;
            s->last[p] = source->rows - 1 - now;
        }
    }
    return sound;
}

/* Set b to what step k adds to the state, apart from the pushes of the digits. */
static inline void pfx_drift(const pfx_state *s, int k, int mode, pfx_real *b)
{
    (void)s, (void)k;
    PFX_FOR(i, PFX_STATES) b[i] = PFX_OF(pfx_offset, mode)[i];
#if PFX_FORECASTS
    const pfx_real *w = pfx_row(s, PFX_FORECAST, k);
    for (int j = 0; j < PFX_FORECASTS; j++)
        PFX_FOR(i, PFX_STATES) b[i] += PFX_OF(pfx_E, mode)[j][i] * w[j];
#endif
}

/* Add to b the pushes of the digits at step k of the path. */
static inline void pfx_add_pushes(const pfx_state *s, int k, pfx_real *b)
{
    PFX_FOR(d, PFX_DIGITS) PFX_FOR(i, PFX_STATES) b[i] += pfx_push[d][s->run[k + 1][d].choice][i];
}

/* Add A x to `next`. Like E and B, A is stored by columns. */
static inline void pfx_add_motion(int mode, const pfx_real *x, pfx_real *next)
{
    PFX_FOR(j, PFX_STATES) PFX_FOR(i, PFX_STATES) next[i] += PFX_OF(pfx_A, mode)[j][i] * x[j];
}

#if PFX_PRICED
/* Set p to the price on x(k), for k from 1. */
static inline void pfx_state_price(const pfx_state *s, int k, pfx_real *p)
{
    const pfx_real *row = pfx_row(s, PFX_X_PRICE, k);
    PFX_FOR(i, PFX_STATES) p[i] = row[i] + (k == PFX_HORIZON ? pfx_final_price[i] : 0);
}
#endif
