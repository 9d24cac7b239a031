/* The closed loop of loop.c, for a chip with no clock to read and nowhere to print. */

#include "loop.h"

static NAMED(state) s;

int main(void)
{
    NAMED(real) x[LENGTH], next[LENGTH];
    NAMED(action) a;
    NAMED(reset)(&s);
    for (int i = 0; i < LENGTH; i++) x[i] = (NAMED(real))x0[i];
    for (int k = 0; k < STEPS; k++) {
        if (NAMED(step)(&s, x, 0, &a) > 1) return 1;
        for (int i = 0; i < LENGTH; i++) {
            next[i] = (NAMED(real))c[a.mode][i];
            for (int j = 0; j < LENGTH; j++) next[i] += (NAMED(real))A[i][j] * x[j];
        }
        for (int i = 0; i < LENGTH; i++) x[i] = next[i];
    }
    return 0;
}
