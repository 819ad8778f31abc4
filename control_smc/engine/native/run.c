/* run_steps(operations, periods, memory, inputs, records, first, last) executes the steps in [first, last).
 *
 * inputs and records are pairs of a memory offset and an array with one column per step. A step reads its
 * inputs, applies each operation whose period divides the step index, and writes its records. The result is
 * the index of the next step, which is less than last if the memory is no longer finite.
 */
#include "engine.h"

#define FINITE_CHECK_PERIOD 32 /* The memory is checked once in this many steps. */

typedef struct {
    Py_buffer view;
    Py_ssize_t offset;
} SignalBuffer;

typedef struct {
    SignalBuffer *items;
    Py_ssize_t count; /* The number of views that have been acquired. */
} SignalBuffers;

typedef struct {
    OperationSequence sequence;
    Py_ssize_t *periods;
    SignalBuffers inputs, records;
} RunContext;

static int open_signals(SignalBuffers *signals, PyObject *pairs, int flags, Py_ssize_t length, Py_ssize_t last)
{
    const Py_ssize_t count = PyTuple_Size(pairs);
    if (!(signals->items = allocate_zeros(count, sizeof(SignalBuffer)))) { return -1; }
    while (signals->count < count) {
        SignalBuffer *signal = signals->items + signals->count;
        PyObject *pair = PyTuple_GetItem(pairs, signals->count), *array;
        if (!PyTuple_Check(pair)) { return raise_value_error("a signal must be a tuple (offset, array)"); }
        if (!PyArg_ParseTuple(pair, "nO", &signal->offset, &array)
            || get_float64_buffer(array, &signal->view, 2, flags) < 0) {
            return -1;
        }
        ++signals->count;
        if (!is_range_within(signal->offset, signal->view.shape[0], length)) {
            return raise_value_error("a signal exceeds the bounds of memory");
        }
        if (signal->view.shape[1] < last) { return raise_value_error("a signal has fewer than last columns"); }
    }
    return 0;
}

static void close_signals(SignalBuffers *signals)
{
    while (signals->count) { PyBuffer_Release(&signals->items[--signals->count].view); }
    PyMem_Free(signals->items);
}

static int parse_periods(RunContext *context, PyObject *periods)
{
    Py_ssize_t i;
    if (PyTuple_Size(periods) != context->sequence.count) {
        return raise_value_error("periods must have one entry per operation");
    }
    if (!(context->periods = allocate_zeros(context->sequence.count, sizeof(Py_ssize_t)))) { return -1; }
    for (i = 0; i < context->sequence.count; ++i) {
        context->periods[i] = PyLong_AsSsize_t(PyTuple_GetItem(periods, i));
        if (context->periods[i] < 1) {
            return PyErr_Occurred() ? -1 : raise_value_error("a period must be positive");
        }
    }
    return 0;
}

static Py_ssize_t execute_steps(const RunContext *context, double *memory, Py_ssize_t length,
    Py_ssize_t step, Py_ssize_t last)
{
    Py_ssize_t i, row;
    while (step < last) {
        for (i = 0; i < context->inputs.count; ++i) {
            const SignalBuffer *input = context->inputs.items + i;
            for (row = 0; row < input->view.shape[0]; ++row) {
                memory[input->offset + row] = load_double(get_entry_address(&input->view, row, step));
            }
        }
        for (i = 0; i < context->sequence.count; ++i) {
            if (context->periods[i] == 1 || step % context->periods[i] == 0) {
                apply_operation(context->sequence.operations[i], memory, &context->sequence);
            }
        }
        for (i = 0; i < context->records.count; ++i) {
            const SignalBuffer *record = context->records.items + i;
            for (row = 0; row < record->view.shape[0]; ++row) {
                const double value = memory[record->offset + row];
                memcpy(get_entry_address(&record->view, row, step), &value, sizeof value);
            }
        }
        if (++step % FINITE_CHECK_PERIOD == 0 && !flush_and_check_finite(memory, length)) { break; }
    }
    return step;
}

PyObject *run_steps(PyObject *module, PyObject *arguments)
{
    PyObject *operations, *periods, *array, *inputs, *records, *result = NULL;
    Py_ssize_t first, last, length;
    Py_buffer memory;
    RunContext context;
    (void)module;
    memset(&context, 0, sizeof context);
    if (!PyArg_ParseTuple(arguments, "OO!OO!O!nn", &operations, &PyTuple_Type, &periods, &array, &PyTuple_Type,
                          &inputs, &PyTuple_Type, &records, &first, &last)
        || get_float64_buffer(array, &memory, 1, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE) < 0) {
        return NULL;
    }
    length = memory.shape[0];
    if (first < 0) {
        raise_value_error("first must not be negative");
    } else if (open_sequence(&context.sequence, operations, length) == 0
        && parse_periods(&context, periods) == 0
               && open_signals(&context.inputs, inputs, 0, length, last) == 0
               && open_signals(&context.records, records, PyBUF_WRITABLE, length, last) == 0) {
        Py_BEGIN_ALLOW_THREADS
        first = execute_steps(&context, memory.buf, length, first, last);
        Py_END_ALLOW_THREADS
        result = PyLong_FromSsize_t(first);
    }
    close_signals(&context.records);
    close_signals(&context.inputs);
    PyMem_Free(context.periods);
    close_sequence(&context.sequence);
    PyBuffer_Release(&memory);
    return result;
}

/* apply_operations(operations, memory) applies each operation once, and returns whether memory is finite. */
PyObject *apply_operations(PyObject *module, PyObject *arguments)
{
    PyObject *operations, *array, *result = NULL;
    OperationSequence sequence;
    Py_buffer memory;
    Py_ssize_t i;
    (void)module;
    memset(&sequence, 0, sizeof sequence);
    if (!PyArg_ParseTuple(arguments, "OO", &operations, &array)
        || get_float64_buffer(array, &memory, 1, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE) < 0) {
        return NULL;
    }
    if (open_sequence(&sequence, operations, memory.shape[0]) == 0) {
        for (i = 0; i < sequence.count; ++i) { apply_operation(sequence.operations[i], memory.buf, &sequence); }
        result = PyBool_FromLong(flush_and_check_finite(memory.buf, memory.shape[0]));
    }
    close_sequence(&sequence);
    PyBuffer_Release(&memory);
    return result;
}
