/* The extension module, and the validation helpers that its files share. */
#include "engine.h"

PyObject *operation_type;

int raise_value_error(const char *message)
{
    PyErr_SetString(PyExc_ValueError, message);
    return -1;
}

/* Return a zeroed block, or NULL with an exception set. */
void *allocate_zeros(Py_ssize_t count, size_t size)
{
    void *block = PyMem_Calloc((size_t)count, size);
    if (!block) { PyErr_NoMemory(); }
    return block;
}

int is_float64(const Py_buffer *view)
{
    return view->format && !strcmp(view->format, "d") && view->itemsize == sizeof(double);
}

/* With PyBUF_C_CONTIGUOUS among the flags, view->buf can be used as an array of doubles. */
int get_float64_buffer(PyObject *object, Py_buffer *view, int dimensions, int flags)
{
    const int is_contiguous = (flags & PyBUF_C_CONTIGUOUS) == PyBUF_C_CONTIGUOUS;
    if (PyObject_GetBuffer(object, view, flags | PyBUF_STRIDES | PyBUF_FORMAT) < 0) { return -1; }
    if (!is_float64(view) || view->ndim != dimensions || !view->shape || !view->strides
        || (is_contiguous && (size_t)view->buf % sizeof(double))) {
        PyBuffer_Release(view);
        return raise_value_error("an array must be aligned, have dtype float64 and have the expected ndim");
    }
    return 0;
}

int is_range_within(Py_ssize_t offset, Py_ssize_t count, Py_ssize_t length)
{
    return offset >= 0 && count >= 0 && count <= length && offset <= length - count;
}

/* Flush negligible entries to zero, and return whether all entries are finite. */
int flush_and_check_finite(double *memory, Py_ssize_t length)
{
    int finite = 1;
    Py_ssize_t i;
    for (i = 0; i < length; ++i) {
        const double magnitude = fabs(memory[i]);
        finite &= magnitude < HUGE_VAL;
        memory[i] = magnitude < FLUSH_TO_ZERO_THRESHOLD ? 0 : memory[i];
    }
    return finite;
}

static PyMethodDef functions[] = {
    {"run_steps", run_steps, METH_VARARGS,
        "run_steps(operations, periods, memory, inputs, records, first, last)"},
    {"apply_operations", apply_operations, METH_VARARGS, "apply_operations(operations, memory)"},
    {NULL, NULL, 0, NULL},
};

static int execute_module(PyObject *module)
{
    if (!operation_type && !(operation_type = PyType_FromSpec(&operation_spec))) { return -1; }
    if (PyModule_AddObjectRef(module, "Operation", operation_type) < 0
        || PyModule_Add(module, "StepCall", PyType_FromSpec(&call_spec)) < 0
        || PyModule_Add(module, "ELEMENT_FUNCTIONS", list_element_functions()) < 0) {
        return -1;
    }
    return PyModule_AddStringConstant(module, "DIGEST", engine_digest);
}

PyABIInfo_VAR(abi_info);

static PySlot module_slots[] = {
    PySlot_STATIC_DATA(Py_mod_abi, &abi_info),
    PySlot_STATIC_DATA(Py_mod_name, "_native"),
    PySlot_STATIC_DATA(Py_mod_doc, "The compiled engine."),
    PySlot_STATIC_DATA(Py_mod_methods, functions),
    PySlot_FUNC(Py_mod_exec, execute_module),
    PySlot_DATA(Py_mod_gil, Py_MOD_GIL_NOT_USED),
    PySlot_DATA(Py_mod_multiple_interpreters, Py_MOD_MULTIPLE_INTERPRETERS_NOT_SUPPORTED),
    PySlot_END,
};

PyMODEXPORT_FUNC PyModExport__native(void)
{
    return module_slots;
}
