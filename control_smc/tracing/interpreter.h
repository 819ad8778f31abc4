/* The includer defines the type real, and includes math.h. */
#ifndef INTERPRETER_H
#define INTERPRETER_H

/*
 * Execute the instructions in `code` on the slots of `work`. The opcodes follow program.OPCODES.
 * An instruction that points outside either array stops execution, and every loop is bounded.
 */
static void interpret_program(const int *code, int instruction_count, real *work, int slot_count)
{
    int i;
    long jump_count = 0;
    for (i = 0; i < instruction_count; ++i) {
        const int *instruction = code + 5 * (long)i;
        const unsigned target = (unsigned)instruction[1], first = (unsigned)instruction[2];
        const unsigned second = (unsigned)instruction[3], last = (unsigned)instruction[4];
        const unsigned slot_limit = (unsigned)slot_count;
        const real *p, *q;
        real *result;
        if (target >= slot_limit || first >= slot_limit || second >= slot_limit) { return; }
        result = work + target;
        p = work + first;
        q = work + second;
        switch (instruction[0]) {
        case 0: *result = *p + *q; break;
        case 1: *result = *p - *q; break;
        case 2: *result = *p * *q; break;
        case 3: *result = *p / *q; break;
        case 4: *result = -*p; break;
        case 5: *result = *p < *q ? 1 : 0; break;
        case 6: *result = *p == *q ? 1 : 0; break;
        case 7:
            if (last >= slot_limit) { return; }
            *result = *p != 0 ? *q : work[last];
            break;
        case 8: *result = fabs(*p); break;
        case 9: *result = floor(*p); break;
        case 10: *result = sqrt(*p); break;
        case 11: *result = pow(*p, *q); break;
        case 12: *result = exp(*p); break;
        case 13: *result = log(*p); break;
        case 14: *result = sin(*p); break;
        case 15: *result = cos(*p); break;
        case 16: *result = tan(*p); break;
        case 17: *result = asin(*p); break;
        case 18: *result = acos(*p); break;
        case 19: *result = atan(*p); break;
        case 20: *result = atan2(*p, *q); break;
        case 21: *result = sinh(*p); break;
        case 22: *result = cosh(*p); break;
        case 23: *result = tanh(*p); break;
        case 24: *result = erf(*p); break;
        case 25: *result = erfc(*p); break;
        case 26: *result = expm1(*p); break;
        case 27: *result = log1p(*p); break;
        case 28: *result = cbrt(*p); break;
        case 29: *result = asinh(*p); break;
        case 30: *result = acosh(*p); break;
        case 31: *result = atanh(*p); break;
        case 32: *result = *p; break;
        case 33: /* when */
            if (last > (unsigned)instruction_count) { return; }
            if (*p == 0 && (int)last > i) { i = (int)last - 1; }
            break;
        case 34: /* again */
            if (last > (unsigned)instruction_count) { return; }
            *result -= 1;
            if (*result > 0 && *p != 0 && ++jump_count < 1000000) { i = (int)last - 1; }
            break;
        default: return;
        }
    }
}

#endif
