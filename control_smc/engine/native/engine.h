/* The engine applies operations to one vector of doubles, its memory. An operation computes
 *
 *     memory[offset ...] = element(rows @ memory)
 *
 * Its constructor copies its data and checks every length, and it is immutable after that. Applying it needs
 * only a memory of at least required_length entries, and no Python API.
 */
#ifndef ENGINE_H
#define ENGINE_H

#include <Python.h>
#include <math.h>
#include <string.h>

#define MAX_FIELD_COUNT 48
#define MAX_ARRAY_LENGTH 100000000     /* An element can therefore index any array with an int. */
#define FLUSH_TO_ZERO_THRESHOLD 1e-250 /* Smaller values are zeroed, because subnormal arithmetic is slow. */

typedef union {
    int count;
    double *values;
    int *indices;
} Field;

/* An element's C function, as the generated elements.h binds it. */
typedef struct {
    const char *name;
    const char *field_types; /* One letter per field: "i" int, "n" int array, "a" double array. */
    /* Compute the lengths of a, out, work and each field. */
    void (*compute_lengths)(int n, const Field *field, double *length);
    void (*apply)(const double *a, double *out, double *work, int n, const Field *field);
} ElementType;

/* A sparse matrix in bands of BAND_HEIGHT rows. A band omits its all-zero columns. */
#define BAND_HEIGHT 4
typedef struct {
    Py_ssize_t rows, band_count;
    Py_ssize_t *ends; /* The end index of each band in columns. */
    int *columns;
    double *values; /* BAND_HEIGHT values per entry of columns. */
} BandedMatrix;

typedef struct {
    BandedMatrix matrix;
    const ElementType *element; /* NULL stands for the identity. */
    Field fields[MAX_FIELD_COUNT];
    Py_ssize_t offset, size, work, required_length;
    Py_ssize_t state_count, input_count, term_count; /* These are nonzero for an ODE solver; see integrate.c. */
} Operation;

/* Operations with their scratch arrays. Each caller has its own sequence, so threads can share operations. */
typedef struct {
    PyObject *owner;
    Operation **operations;
    Py_ssize_t count;
    double *argument, *out, *work;
} OperationSequence;

extern PyType_Spec operation_spec, call_spec;
extern PyObject *operation_type;
extern const char engine_digest[]; /* The hash of the sources at compile time. */

/* On failure, functions that return a status return -1 with an exception set. */
int raise_value_error(const char *message);
void *allocate_zeros(Py_ssize_t count, size_t size);
int is_float64(const Py_buffer *view);
int get_float64_buffer(PyObject *object, Py_buffer *view, int dimensions, int flags);
int is_range_within(Py_ssize_t offset, Py_ssize_t count, Py_ssize_t length);
int flush_and_check_finite(double *memory, Py_ssize_t length);

PyObject *list_element_functions(void);
int open_sequence(OperationSequence *sequence, PyObject *operations, Py_ssize_t length);
void close_sequence(OperationSequence *sequence);
void apply_operation(const Operation *operation, double *memory, const OperationSequence *workspace);
Py_ssize_t get_solver_work_size(const Operation *operation);
void integrate_interval(const Operation *operation, const double *argument, double *out, double *work);

PyObject *run_steps(PyObject *module, PyObject *arguments);
PyObject *apply_operations(PyObject *module, PyObject *arguments);

/* An array may be strided and unaligned, so its entries are read by address. */
static inline char *get_entry_address(const Py_buffer *view, Py_ssize_t row, Py_ssize_t column)
{
    return (char *)view->buf + row * view->strides[0] + column * view->strides[1];
}

static inline double load_double(const char *address)
{
    double value;
    memcpy(&value, address, sizeof value);
    return value;
}

/* Return the C data of an instance of one of this module's types, none of which can be subclassed. */
static inline void *get_instance_data(PyObject *object)
{
    return PyObject_GetTypeData(object, Py_TYPE(object));
}

#endif
