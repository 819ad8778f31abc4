/* StepCall(operations, memory, ports, array_type): its method step(*values) applies the operations once.
 *
 * A port is (offset, row_count, column_count, optionality). Its value is stored at offset, followed by one
 * flag per entry, which is 1 if the entry is missing. A missing entry takes the value that the memory held
 * at construction.
 *
 * step returns False, and leaves the memory unchanged, if a result is not finite or a value is not one of
 * these, with exactly the port's shape: a float or an int, lists or tuples of them, or a float32 or float64
 * array. Python then converts the value or raises an error, so this file needs no messages for users.
 */
#include "engine.h"

enum { REQUIRED, WHOLE_OPTIONAL, ENTRIES_OPTIONAL };

typedef struct {
    Py_ssize_t offset, row_count, column_count;
    int optionality;
} Port;

typedef struct {
    OperationSequence sequence;
    Py_buffer memory;
    double *defaults, *trial_memory;
    Port *ports;
    Py_ssize_t port_count;
    PyObject *array_type; /* Subclasses, such as masked arrays, are left to Python. */
} StepCall;

static int read_number(StepCall *self, const Port *port, Py_ssize_t index, PyObject *value)
{
    const Py_ssize_t offset = port->offset + index;
    self->trial_memory[offset + port->row_count * port->column_count] = value == Py_None;
    if (value == Py_None) {
        self->trial_memory[offset] = self->defaults[offset];
    } else if (PyFloat_Check(value)) {
        self->trial_memory[offset] = PyFloat_AsDouble(value);
    } else if (PyLong_CheckExact(value)) {
        self->trial_memory[offset] = PyLong_AsDouble(value);
    } else {
        return 0;
    }
    return isfinite(self->trial_memory[offset]) && !PyErr_Occurred();
}

static Py_ssize_t get_sequence_length(PyObject *value)
{
    return PyList_CheckExact(value) ? PyList_Size(value) : PyTuple_CheckExact(value) ? PyTuple_Size(value) : -1;
}

/* Return a new reference, because another thread may modify the list. */
static PyObject *get_sequence_item(PyObject *value, Py_ssize_t index)
{
    return PyList_CheckExact(value) ? PyList_GetItemRef(value, index) : Py_XNewRef(PyTuple_GetItem(value,
        index));
}

static int read_list(StepCall *self, const Port *port, Py_ssize_t first, Py_ssize_t count, PyObject *list)
{
    Py_ssize_t i;
    if (get_sequence_length(list) != count) { return 0; }
    for (i = 0; i < count; ++i) {
        PyObject *item = get_sequence_item(list, i);
        const int is_valid = item && (item != Py_None || port->optionality == ENTRIES_OPTIONAL)
            && read_number(self, port, first + i, item);
        Py_XDECREF(item);
        if (!is_valid) { return 0; }
    }
    return 1;
}

static double load_float(const char *address)
{
    float value;
    memcpy(&value, address, sizeof value);
    return value;
}

static int read_array(StepCall *self, const Port *port, PyObject *array)
{
    const Py_ssize_t count = port->row_count * port->column_count;
    Py_buffer view;
    Py_ssize_t i;
    int is_valid, is_float32;
    if (PyObject_GetBuffer(array, &view, PyBUF_STRIDES | PyBUF_FORMAT) < 0) { return 0; }
    is_float32 = view.format && !strcmp(view.format, "f") && view.itemsize == sizeof(float);
    is_valid = (is_float32 || is_float64(&view)) && view.shape && view.strides;
    if (view.ndim == 1) {
        is_valid = is_valid && view.shape[0] == count && (port->row_count == 1 || port->column_count == 1);
    } else {
        is_valid = is_valid && view.ndim == 2 && view.shape[0] == port->row_count
            && view.shape[1] == port->column_count;
    }
    for (i = 0; is_valid && i < count; ++i) {
        const char *address = view.ndim == 1
            ? (char *)view.buf + i * view.strides[0]
            : get_entry_address(&view, i / port->column_count, i % port->column_count);
        const double value = is_float32 ? load_float(address) : load_double(address);
        self->trial_memory[port->offset + i] = value;
        self->trial_memory[port->offset + count + i] = 0;
        is_valid = isfinite(value);
    }
    PyBuffer_Release(&view);
    return is_valid;
}

static int read_port(StepCall *self, const Port *port, PyObject *value)
{
    const Py_ssize_t count = port->row_count * port->column_count;
    Py_ssize_t i;
    if (value == Py_None) {
        for (i = 0; i < count; ++i) { read_number(self, port, i, value); }
        return !count || port->optionality != REQUIRED;
    }
    if (!count) { return 0; }
    if ((PyObject *)Py_TYPE(value) == self->array_type) { return read_array(self, port, value); }
    if (get_sequence_length(value) < 0) { return count == 1 && read_number(self, port, 0, value); }
    if (port->row_count == 1 || port->column_count == 1) { return read_list(self, port, 0, count, value); }
    if (get_sequence_length(value) != port->row_count) { return 0; }
    for (i = 0; i < port->row_count; ++i) {
        PyObject *row = get_sequence_item(value, i);
        const int is_valid = row && read_list(self, port, i * port->column_count, port->column_count, row);
        Py_XDECREF(row);
        if (!is_valid) { return 0; }
    }
    return 1;
}

static PyObject *call_step(PyObject *object, PyObject *const *values, Py_ssize_t count)
{
    StepCall *self = get_instance_data(object);
    const Py_ssize_t length = self->memory.len / (Py_ssize_t)sizeof(double);
    Py_ssize_t i;
    if (count != self->port_count) {
        raise_value_error("values must have one entry per port");
        return NULL;
    }
    memcpy(self->trial_memory, self->memory.buf, (size_t)self->memory.len);
    for (i = 0; i < count; ++i) {
        if (!read_port(self, self->ports + i, values[i])) {
            PyErr_Clear();
            return PyBool_FromLong(0);
        }
    }
    for (i = 0; i < self->sequence.count; ++i) {
        apply_operation(self->sequence.operations[i], self->trial_memory, &self->sequence);
    }
    if (!flush_and_check_finite(self->trial_memory, length)) { return PyBool_FromLong(0); }
    memcpy(self->memory.buf, self->trial_memory, (size_t)self->memory.len);
    return PyBool_FromLong(1);
}

static int parse_port(Port *port, PyObject *item, Py_ssize_t length)
{
    if (!PyTuple_Check(item)) { return raise_value_error("each entry of ports must be a tuple"); }
    if (!PyArg_ParseTuple(item, "nnni", &port->offset, &port->row_count, &port->column_count,
        &port->optionality)) {
        return -1;
    }
    if (port->row_count < 0 || port->column_count < 0
        || 2.0 * (double)port->row_count * (double)port->column_count > (double)length
        || !is_range_within(port->offset, 2 * (port->row_count * port->column_count), length)) {
        return raise_value_error("a port exceeds the bounds of memory");
    }
    return 0;
}

static int initialize_call(StepCall *self, PyObject *operations, PyObject *memory, PyObject *ports)
{
    Py_ssize_t i, length;
    if (get_float64_buffer(memory, &self->memory, 1, PyBUF_C_CONTIGUOUS | PyBUF_WRITABLE) < 0) { return -1; }
    length = self->memory.shape[0];
    if (!length) { return raise_value_error("memory is empty"); }
    self->port_count = PyTuple_Size(ports);
    if (open_sequence(&self->sequence, operations, length) < 0
        || !(self->defaults = allocate_zeros(length, sizeof(double)))
        || !(self->trial_memory = allocate_zeros(length, sizeof(double)))
        || !(self->ports = allocate_zeros(self->port_count, sizeof(Port)))) {
        return -1;
    }
    memcpy(self->defaults, self->memory.buf, (size_t)self->memory.len);
    for (i = 0; i < self->port_count; ++i) {
        if (parse_port(self->ports + i, PyTuple_GetItem(ports, i), length) < 0) { return -1; }
    }
    return 0;
}

static PyObject *new_call(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    PyObject *operations, *memory, *ports, *array_type, *self;
    (void)keywords;
    if (!PyArg_ParseTuple(arguments, "OOO!O", &operations, &memory, &PyTuple_Type, &ports, &array_type)
        || !(self = PyType_GenericAlloc(type, 0))) {
        return NULL;
    }
    ((StepCall *)get_instance_data(self))->array_type = Py_NewRef(array_type);
    if (initialize_call(get_instance_data(self), operations, memory, ports) < 0) { Py_CLEAR(self); }
    return self;
}

static void free_call(PyObject *object)
{
    StepCall *self = get_instance_data(object);
    PyObject *type = (PyObject *)Py_TYPE(object);
    close_sequence(&self->sequence);
    if (self->memory.obj) { PyBuffer_Release(&self->memory); }
    PyMem_Free(self->defaults);
    PyMem_Free(self->trial_memory);
    PyMem_Free(self->ports);
    Py_XDECREF(self->array_type);
    PyObject_Free(object);
    Py_DECREF(type);
}

static PyMethodDef methods[] = {
    {"step", (PyCFunction)(void (*)(void))call_step, METH_FASTCALL, "step(*values)"},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot slots[] = {
    {Py_tp_new, (void *)new_call},
    {Py_tp_dealloc, (void *)free_call},
    {Py_tp_methods, methods},
    {0, NULL},
};

PyType_Spec call_spec = {
    "control_smc.engine._native.StepCall", -(int)sizeof(StepCall), 0,
    Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE, slots,
};
