/* Operation(rows, offset, element_index=-1, fields=(), state_count=0, term_count=0), and sequences of them. */
#include "engine.h"

#include "elements.h"

/* Return the names of the elements' C functions. */
PyObject *list_element_functions(void)
{
    PyObject *list = PyList_New(ELEMENT_TYPE_COUNT);
    Py_ssize_t i;
    for (i = 0; list && i < ELEMENT_TYPE_COUNT; ++i) {
        PyObject *item = PyUnicode_FromString(element_types[i].name);
        if (!item || PyList_SetItem(list, i, item) < 0) { Py_CLEAR(list); }
    }
    return list;
}

/* Copy a band's entries in one column to values, and return whether any is nonzero. */
static int read_band(const Py_buffer *view, Py_ssize_t band, Py_ssize_t column, double *values)
{
    int i, has_nonzero = 0;
    for (i = 0; i < BAND_HEIGHT; ++i) {
        values[i] = band * BAND_HEIGHT + i < view->shape[0] ? load_double(get_entry_address(view,
            band * BAND_HEIGHT + i, column)) : 0;
        has_nonzero |= values[i] != 0;
    }
    return has_nonzero;
}

static int compress_matrix(BandedMatrix *matrix, const Py_buffer *view)
{
    Py_ssize_t band, column, count = 0, stored_count = 0;
    double values[BAND_HEIGHT];
    if (view->shape[0] > MAX_ARRAY_LENGTH || view->shape[1] > MAX_ARRAY_LENGTH) {
        return raise_value_error("rows has too many rows or columns");
    }
    matrix->rows = view->shape[0];
    matrix->band_count = (matrix->rows + BAND_HEIGHT - 1) / BAND_HEIGHT;
    for (band = 0; band < matrix->band_count; ++band) {
        for (column = 0; column < view->shape[1]; ++column) { count += read_band(view, band, column, values); }
    }
    if (!(matrix->ends = allocate_zeros(matrix->band_count, sizeof *matrix->ends))
        || !(matrix->columns = allocate_zeros(count, sizeof *matrix->columns))
        || !(matrix->values = allocate_zeros(count, sizeof values))) {
        return -1;
    }
    for (band = 0; band < matrix->band_count; ++band) {
        /* Another thread may have written to the array since it was counted. */
        for (column = 0; column < view->shape[1] && stored_count < count; ++column) {
            if (read_band(view, band, column, values)) {
                memcpy(matrix->values + BAND_HEIGHT * stored_count, values, sizeof values);
                matrix->columns[stored_count++] = (int)column;
            }
        }
        matrix->ends[band] = stored_count;
    }
    return 0;
}

/* The array product must be long enough for whole bands. */
static void multiply_matrix(const BandedMatrix *matrix, const double *memory, double *product)
{
    Py_ssize_t band, k = 0;
    for (band = 0; band < matrix->band_count; ++band) {
        const Py_ssize_t end = matrix->ends[band];
        double sums[BAND_HEIGHT] = {0};
        int i;
        for (; k < end; ++k) {
            const double value = memory[matrix->columns[k]];
            for (i = 0; i < BAND_HEIGHT; ++i) { sums[i] += matrix->values[BAND_HEIGHT * k + i] * value; }
        }
        for (i = 0; i < BAND_HEIGHT; ++i) { product[BAND_HEIGHT * band + i] = sums[i]; }
    }
}

void apply_operation(const Operation *operation, double *memory, const OperationSequence *workspace)
{
    const double *result = workspace->argument;
    Py_ssize_t i;
    multiply_matrix(&operation->matrix, memory, workspace->argument);
    if (operation->state_count) {
        integrate_interval(operation, workspace->argument, workspace->out, workspace->work);
        result = workspace->out;
    } else if (operation->element) {
        const int n = (int)operation->matrix.rows;
        operation->element->apply(workspace->argument, workspace->out, workspace->work, n, operation->fields);
        result = workspace->out;
    }
    for (i = 0; i < operation->size; ++i) { memory[operation->offset + i] = result[i]; }
}

static int copy_field(Field *field, PyObject *array, double length)
{
    Py_buffer view;
    if (get_float64_buffer(array, &view, 1, PyBUF_C_CONTIGUOUS) < 0) { return -1; }
    if ((double)view.shape[0] < length) {
        raise_value_error("a field is shorter than its declared LENGTH");
    } else if ((field->values = allocate_zeros((Py_ssize_t)length, sizeof(double))) && length > 0) {
        memcpy(field->values, view.buf, (size_t)length * sizeof(double));
    }
    PyBuffer_Release(&view);
    return field->values ? 0 : -1;
}

/* Convert a copied array to ints. Entries that an int cannot hold become -1, which no index accepts. */
static int convert_to_indices(Field *field, double length)
{
    double *values = field->values;
    int *indices = allocate_zeros((Py_ssize_t)length, sizeof(int));
    Py_ssize_t i;
    for (i = 0; indices && i < (Py_ssize_t)length; ++i) {
        indices[i] = fabs(values[i]) <= MAX_ARRAY_LENGTH ? (int)values[i] : -1;
    }
    PyMem_Free(values);
    field->indices = indices;
    return indices ? 0 : -1;
}

/* The integer fields are read first, because the array lengths depend on them. */
static int bind_element(Operation *self, const ElementType *element, PyObject *fields, Py_ssize_t n)
{
    const Py_ssize_t count = (Py_ssize_t)strlen(element->field_types);
    double length[3 + MAX_FIELD_COUNT] = {0};
    Py_ssize_t i;
    if ((fields ? PyTuple_Size(fields) : 0) != count) {
        return raise_value_error("fields does not match the element's parameters");
    }
    self->element = element;
    for (i = 0; i < count; ++i) {
        if (element->field_types[i] == 'i') {
            const long value = PyLong_AsLong(PyTuple_GetItem(fields, i));
            if (value == -1 && PyErr_Occurred()) { return -1; }
            if (value < 0 || value > MAX_ARRAY_LENGTH) {
                return raise_value_error("an integer field is out of range");
            }
            self->fields[i].count = (int)value;
        }
    }
    element->compute_lengths((int)n, self->fields, length);
    for (i = 0; i < 3 + count; ++i) {
        if (!(length[i] >= 0 && length[i] <= MAX_ARRAY_LENGTH)) {
            return raise_value_error("a length is out of range");
        }
    }
    if (length[0] > (double)n) {
        return raise_value_error("rows has fewer rows than the element's argument length");
    }
    self->size = (Py_ssize_t)length[1];
    self->work = (Py_ssize_t)length[2];
    for (i = 0; i < count; ++i) {
        const char type = element->field_types[i];
        if ((type != 'i' && copy_field(self->fields + i, PyTuple_GetItem(fields, i), length[3 + i]) < 0)
            || (type == 'n' && convert_to_indices(self->fields + i, length[3 + i]) < 0)) {
            return -1;
        }
    }
    return 0;
}

static int bind_solver(Operation *self, const ElementType *element, PyObject *fields)
{
    const Py_ssize_t n = self->state_count, rows = self->matrix.rows;
    if (n < 0 || n > rows / 3 || rows < 3 * n + 4 || self->term_count < 1
        || (rows - 3 * n - 4) % self->term_count) {
        return raise_value_error("rows does not match the solver's state_count and term_count");
    }
    self->input_count = (rows - 3 * n - 4) / self->term_count;
    if (bind_element(self, element, fields, 1 + n + self->input_count) < 0) { return -1; }
    if (self->size != n) { return raise_value_error("the element must return one rate per state"); }
    self->size = 3 * n + 2;
    self->work += get_solver_work_size(self);
    return 0;
}

static int initialize_operation(Operation *self, const Py_buffer *rows, Py_ssize_t offset,
    Py_ssize_t element_index,
    PyObject *fields)
{
    if (element_index < -1 || element_index >= ELEMENT_TYPE_COUNT) {
        return raise_value_error("element_index is out of range");
    }
    if (offset < 0 || offset > MAX_ARRAY_LENGTH) { return raise_value_error("offset is out of range"); }
    if (compress_matrix(&self->matrix, rows) < 0) { return -1; }
    self->size = self->matrix.rows;
    if (self->state_count) {
        if (element_index < 0) { return raise_value_error("a solver requires an element_index"); }
        if (bind_solver(self, element_types + element_index, fields) < 0) { return -1; }
    } else if (element_index >= 0
        && bind_element(self, element_types + element_index, fields, self->matrix.rows) < 0) {
        return -1;
    }
    self->offset = offset;
    self->required_length = Py_MAX(rows->shape[1], offset + self->size);
    return 0;
}

static PyObject *new_operation(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    PyObject *rows, *fields = NULL, *self;
    Py_ssize_t offset, element_index = -1, state_count = 0, term_count = 0;
    Py_buffer view;
    (void)keywords;
    if (!PyArg_ParseTuple(arguments, "On|nO!nn", &rows, &offset, &element_index, &PyTuple_Type, &fields,
        &state_count, &term_count)
        || get_float64_buffer(rows, &view, 2, 0) < 0) {
        return NULL;
    }
    self = PyType_GenericAlloc(type, 0);
    if (self) {
        Operation *operation = get_instance_data(self);
        operation->state_count = state_count;
        operation->term_count = term_count;
        if (initialize_operation(operation, &view, offset, element_index, fields) < 0) { Py_CLEAR(self); }
    }
    PyBuffer_Release(&view);
    return self;
}

static void free_operation(PyObject *object)
{
    Operation *self = get_instance_data(object);
    PyObject *type = (PyObject *)Py_TYPE(object);
    int i;
    for (i = 0; self->element && self->element->field_types[i]; ++i) {
        if (self->element->field_types[i] == 'a') { PyMem_Free(self->fields[i].values); }
        if (self->element->field_types[i] == 'n') { PyMem_Free(self->fields[i].indices); }
    }
    PyMem_Free(self->matrix.ends);
    PyMem_Free(self->matrix.columns);
    PyMem_Free(self->matrix.values);
    PyObject_Free(object);
    Py_DECREF(type);
}

static PyType_Slot slots[] = {
    {Py_tp_new, (void *)new_operation},
    {Py_tp_dealloc, (void *)free_operation},
    {0, NULL},
};

PyType_Spec operation_spec = {
    "control_smc.engine._native.Operation", -(int)sizeof(Operation), 0,
    Py_TPFLAGS_DEFAULT | Py_TPFLAGS_IMMUTABLETYPE, slots,
};

/* Prepare a zeroed sequence for a memory of this length. The caller must close it, even after a failure. */
int open_sequence(OperationSequence *sequence, PyObject *operations, Py_ssize_t length)
{
    Py_ssize_t i, argument = 0, out = 0, work = 0;
    if (!(sequence->owner = PySequence_Tuple(operations))) { return -1; }
    sequence->count = PyTuple_Size(sequence->owner);
    if (!(sequence->operations = allocate_zeros(sequence->count, sizeof(Operation *)))) { return -1; }
    for (i = 0; i < sequence->count; ++i) {
        PyObject *item = PyTuple_GetItem(sequence->owner, i);
        Operation *operation;
        if ((PyObject *)Py_TYPE(item) != operation_type) {
            return raise_value_error("operations must contain only Operation objects");
        }
        operation = get_instance_data(item);
        if (operation->required_length > length) {
            return raise_value_error("an operation exceeds the bounds of memory");
        }
        sequence->operations[i] = operation;
        argument = Py_MAX(argument, BAND_HEIGHT * operation->matrix.band_count);
        out = Py_MAX(out, operation->size);
        work = Py_MAX(work, operation->work);
    }
    if (!(sequence->argument = allocate_zeros(argument, sizeof(double)))
        || !(sequence->out = allocate_zeros(out, sizeof(double)))
        || !(sequence->work = allocate_zeros(work, sizeof(double)))) {
        return -1;
    }
    return 0;
}

void close_sequence(OperationSequence *sequence)
{
    PyMem_Free(sequence->operations);
    PyMem_Free(sequence->argument);
    PyMem_Free(sequence->out);
    PyMem_Free(sequence->work);
    Py_XDECREF(sequence->owner);
}
