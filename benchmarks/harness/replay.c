/* Replays the samples of "samples.h" through the controller "law", and prints the duration of each step:
 * nanoseconds on a host, and ticks of SysTick on a Cortex-M. */
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>

#include "law.h"
#include "samples.h"

#ifdef __arm__
static volatile unsigned long *const systick = (unsigned long *)0xE000E010;
static void start_clock(void) { systick[1] = 0xFFFFFF; systick[0] = 5; }
static unsigned long read_clock(void) { return 0xFFFFFF - systick[2]; }
#else
#include <time.h>
static void start_clock(void) {}
static unsigned long read_clock(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (unsigned long)time.tv_nsec;
}
#endif

int main(void)
{
    static law_state state;
    REAL u[LAW_INPUTS];
    int failed = 0;

    start_clock();
    law_init(&state);
    for (unsigned k = 0; k < sizeof samples / sizeof samples[0]; ++k) {
        const unsigned long before = read_clock();
        failed |= law_step(&state, samples[k], samples[k] + LAW_MEASUREMENTS, u);
        printf("%lu\n", (read_clock() - before) & 0xFFFFFF);
    }
    return failed;
}
