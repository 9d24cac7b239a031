/* A plain sphere decoder for a three-level converter, after Geyer and Quevedo.
 *
 * The cost of the switch positions U is |V U - centre|^2, with V lower triangular, and the centre
 * linear in the state, the references and the last positions. The radius starts from the last
 * plan, moved on a step. Positions are tried nearest first (Schnorr and Euchner), and a phase moves
 * by one level at most. "sphere.h" has the sizes and the matrices. */

#include "sphere.h"

void sphere_reset(sphere_state *s)
{
    s->time = 0;
    for (int i = 0; i < PHASES + SIZE; i++) s->plan[i] = 0;
}

int sphere_step(sphere_state *s, const sphere_real *x, const void *unused, sphere_action *a)
{
    sphere_real centre[SIZE] = {0}, position[SIZE], miss[SIZE], distance[SIZE + 1], radius = 0;
    int path[PHASES + SIZE], tried[SIZE], order[SIZE][3], count[SIZE];
    const sphere_real *reference = &references[(s->time++ + 1) * OUTPUTS];
    (void)unused;
    for (int i = 0; i < SIZE; i++) s->plan[i] = s->plan[i + PHASES];
    for (int j = 0; j < STATES; j++)
        for (int i = 0; i < SIZE; i++) centre[i] += from_state[j][i] * x[j];
    for (int j = 0; j < HORIZON * OUTPUTS; j++)
        for (int i = 0; i < SIZE; i++) centre[i] += from_reference[j][i] * reference[j];
    for (int j = 0; j < PHASES; j++) {
        path[j] = s->plan[j];
        for (int i = 0; i < SIZE; i++) centre[i] += from_last[j][i] * (sphere_real)path[j];
    }
    for (int i = 0; i < SIZE; i++) {
        sphere_real sum = -centre[i];
        position[i] = (sphere_real)s->plan[PHASES + i];
        for (int j = 0; j <= i; j++) sum += V[i][j] * position[j];
        radius += sum * sum;
    }
    a->nodes = 0;
    distance[0] = 0;
    for (int i = 0, fresh = 1; i >= 0;) {
        if (fresh) {
            sphere_real sum = centre[i];
            for (int j = 0; j < i; j++) sum -= V[i][j] * position[j];
            sphere_real ideal = sum * inverse[i];
            int side = ideal < 0 ? -1 : 1, far = ideal * (sphere_real)side > (sphere_real)0.5;
            int nearest[3] = {far ? side : 0, far ? 0 : side, -side};
            miss[i] = sum;
            count[i] = tried[i] = fresh = 0;
            for (int j = 0; j < 3; j++) {
                order[i][count[i]] = nearest[j];
                count[i] += nearest[j] * path[i] >= 0;
            }
        }
        if (tried[i] == count[i]) {
            i--;
            continue;
        }
        int level = order[i][tried[i]++];
        sphere_real error = miss[i] - V[i][i] * (sphere_real)level;
        distance[i + 1] = distance[i] + error * error;
        if (distance[i + 1] >= radius) {
            i--; /* the other levels are further still */
            continue;
        }
        a->nodes++;
        position[i] = (sphere_real)(path[PHASES + i] = level);
        if (i + 1 < SIZE) {
            i++, fresh = 1;
            continue;
        }
        radius = distance[SIZE];
        for (int j = PHASES; j < PHASES + SIZE; j++) s->plan[j] = path[j];
    }
    a->mode = 0;
    for (int j = 0; j < PHASES; j++) a->mode = 3 * a->mode + s->plan[PHASES + j] + 1;
    return 0;
}
