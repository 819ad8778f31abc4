#include "../element.h"
#include "../../tracing/interpreter.h"

/* Run a program derived from the plant's model. Its slots hold the inputs, the constants and scratch. */
static void apply_program(const real a[LENGTH(n)], real out[LENGTH(output_count)],
    real work[LENGTH(n + constant_count + scratch_count)], int n,
    const int code[LENGTH(5 * instruction_count)], const real constants[LENGTH(constant_count)],
    const int result_slots[LENGTH(output_count)], int instruction_count, int constant_count,
    int output_count, int scratch_count)
{
    int i;
    const int slot_count = n + constant_count + scratch_count;
    for (i = 0; i < n; ++i) { work[i] = a[i]; }
    for (i = 0; i < constant_count; ++i) { work[n + i] = constants[i]; }
    interpret_program(code, instruction_count, work, slot_count);
    for (i = 0; i < output_count; ++i) {
        out[i] = result_slots[i] >= 0 && result_slots[i] < slot_count ? work[result_slots[i]] : 0;
    }
}
