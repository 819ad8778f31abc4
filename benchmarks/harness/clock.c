/* Prints the seconds that one step of the exported controller "law" takes. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "law.h"

enum { SAMPLES = 2000, PASSES = 500 };

int main(void)
{
    static REAL y[SAMPLES][LAW_MEASUREMENTS];
    REAL u[LAW_INPUTS];
    law_state state;
    int failed = 0;

    for (int k = 0; k < SAMPLES; ++k) {
        for (int i = 0; i < LAW_MEASUREMENTS; ++i) {
            y[k][i] = (REAL)(0.02 * rand() / RAND_MAX - 0.01);
        }
    }
    const clock_t start = clock();
    for (int pass = 0; pass < PASSES; ++pass) {
        law_init(&state);
        for (int k = 0; k < SAMPLES; ++k) {
            failed |= law_step(&state, y[k], NULL, u);
        }
    }
    printf("%g\n", (double)(clock() - start) / CLOCKS_PER_SEC / SAMPLES / PASSES);
    return failed;
}
