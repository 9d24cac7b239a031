/* ---- The Kalman filter ----
 *
 * It estimates the states, and after them the drifts. Their errors are sum_j root[.][j] e_j, where
 * the e_j are independent and have the variances `spread`. One pass of weighted Gram-Schmidt
 * (Thornton) over the outputs and the states corrects the estimate and gives the next such root. It
 * needs no square root, and the covariance stays semidefinite in float32. */

#define PFX_CAUSES (PFX_ESTIMATED + PFX_SHOCKS + PFX_OUTPUTS) /* the old errors, and the noises */
#define PFX_EFFECTS (PFX_OUTPUTS + PFX_ESTIMATED)

/* Set the rows of the states and the drifts to their errors before this step's reading. */
static void pfx_prior_errors(const pfx_state *s, pfx_real (*error)[PFX_CAUSES])
{
    int moved = s->applied >= 0;
    for (int i = 0; i < PFX_ESTIMATED; i++) {
        for (int j = 0; j < PFX_CAUSES; j++) error[i][j] = j < PFX_ESTIMATED ? s->root[i][j] : 0;
        if (!moved) continue;
#if PFX_SHOCKS
        PFX_FOR(j, PFX_SHOCKS) error[i][PFX_ESTIMATED + j] = pfx_process_root[i][j];
#endif
        for (int j = 0; j < PFX_ESTIMATED && i < PFX_OWN_STATES; j++) {
            pfx_real sum = 0;
            PFX_FOR(e, PFX_OWN_STATES) sum += PFX_A_AT(s->stage[0], s->applied)[e][i] * s->root[e][j];
#if PFX_DRIFTS
            PFX_FOR(e, PFX_DRIFTS) sum += pfx_drift_effect[e][i] * s->root[PFX_OWN_STATES + e][j];
#endif
            error[i][j] = sum;
        }
    }
}

static inline pfx_real pfx_covariance(const pfx_real *weighted, const pfx_real *error)
{
    pfx_real sum = 0;
    PFX_FOR(j, PFX_CAUSES) sum += weighted[j] * error[j];
    return sum;
}

/* Set `weighted` to a row of errors times the variances of the causes, and return its variance. */
static inline pfx_real pfx_weigh(const pfx_state *s, const pfx_real *error, pfx_real *weighted)
{
    PFX_FOR(j, PFX_CAUSES) weighted[j] = j < PFX_ESTIMATED ? s->spread[j] * error[j] : error[j];
    return pfx_covariance(weighted, error);
}

/* Correct the predicted estimate by the outputs y. Returns whether any was read. */
static int pfx_correct(pfx_state *s, const pfx_real *y)
{
    int mode = s->applied >= 0 ? s->applied : PFX_FIRST_MODE, read = 0;
    pfx_real error[PFX_EFFECTS][PFX_CAUSES], weighted[PFX_CAUSES], spread[PFX_ESTIMATED];
    pfx_real surprise[PFX_EFFECTS] = {0}, least[PFX_OUTPUTS];
    pfx_prior_errors(s, error + PFX_OUTPUTS);
    for (int i = 0; i < PFX_OUTPUTS; i++) {
        const pfx_real *c = PFX_OF(pfx_C, mode)[i];
        for (int j = 0; j < PFX_CAUSES - PFX_OUTPUTS; j++) {
            error[i][j] = 0;
            PFX_FOR(e, PFX_OWN_STATES) error[i][j] += c[e] * error[PFX_OUTPUTS + e][j];
        }
        PFX_FOR(j, PFX_OUTPUTS) error[i][PFX_CAUSES - PFX_OUTPUTS + j] = pfx_sensor_root[i][j];
        least[i] = PFX_BARRED; /* a reading that is missing tells nothing */
        if (!y || !pfx_sound(y[i])) continue;
        surprise[i] = y[i] - pfx_dot(c, s->estimate);
        least[i] = PFX_CANCELLED * pfx_weigh(s, error[i], weighted); /* nor does one that is known */
        read = 1;
    }
    for (int p = 0; p < PFX_EFFECTS; p++) {
        pfx_real variance = pfx_weigh(s, error[p], weighted);
        int state = p - PFX_OUTPUTS, telling = variance > 1 / PFX_BARRED;
        if (state < 0 && !(telling && variance > least[p])) continue;
        if (state >= 0) spread[state] = variance;
        for (int i = 0; i < PFX_ESTIMATED && state >= 0; i++) s->root[i][state] = i == state;
        for (int i = p + 1; i < PFX_EFFECTS && telling; i++) {
            pfx_real gain = pfx_covariance(weighted, error[i]) / variance;
            PFX_FOR(j, PFX_CAUSES) error[i][j] -= gain * error[p][j];
            if (state < 0) surprise[i] -= gain * surprise[p];
            else s->root[i - PFX_OUTPUTS][state] = gain;
        }
    }
    PFX_FOR(i, PFX_ESTIMATED) s->spread[i] = spread[i];
    PFX_FOR(i, PFX_OWN_STATES) s->estimate[i] -= surprise[PFX_OUTPUTS + i];
#if PFX_DRIFTS
    PFX_FOR(e, PFX_DRIFTS) s->drift[e] -= surprise[PFX_OUTPUTS + PFX_OWN_STATES + e];
#endif
    return read;
}

pfx_real *pfx_estimate(pfx_state *s) { return s->estimate; }
