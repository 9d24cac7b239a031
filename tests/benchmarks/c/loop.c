/* Runs a controller in closed loop, and prints each step's mode, nodes and nanoseconds.
 *
 * "loop.h" has the plant, and NAMED(x) for the controller's names. The whole run is repeated, so
 * that no branch predictor learns one step, and each step keeps its least time. */

#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>

#include "loop.h"

static double now(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return 1e9 * (double)t.tv_sec + (double)t.tv_nsec;
}

int main(void)
{
    static NAMED(state) s;
    static NAMED(action) actions[STEPS];
    static double least[STEPS];
    for (int run = 0; run < RUNS; run++) {
        double x[LENGTH], next[LENGTH];
        NAMED(real) measured[LENGTH];
        NAMED(reset)(&s);
        for (int i = 0; i < LENGTH; i++) x[i] = x0[i];
        for (int k = 0; k < STEPS; k++) {
            for (int i = 0; i < LENGTH; i++) measured[i] = (NAMED(real))x[i];
            double started = now();
            NAMED(step)(&s, measured, NULL, &actions[k]);
            double taken = now() - started;
            if (run == 0 || taken < least[k]) least[k] = taken;
            for (int i = 0; i < LENGTH; i++) {
                next[i] = c[actions[k].mode][i];
                for (int j = 0; j < LENGTH; j++) next[i] += A[i][j] * x[j];
            }
            for (int i = 0; i < LENGTH; i++) x[i] = next[i];
        }
    }
    for (int k = 0; k < STEPS; k++)
        printf("%d %ld %.0f\n", actions[k].mode, actions[k].nodes, least[k]);
    return 0;
}
