// Included before an export that is compiled as C++, this replaces its number type by one that counts.
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

static long operation_count;

struct Counted {
    double value;
    Counted() = default;
    constexpr Counted(double initial_value) : value(initial_value) {}
    explicit operator int() const { return (int)value; }
};

#define ARITHMETIC(op) \
    inline Counted operator op(Counted a, Counted b) { return ++operation_count, a.value op b.value; } \
    inline Counted &operator op##=(Counted &a, Counted b) { return a = a op b; }
#define COMPARISON(op) \
    inline bool operator op(Counted a, Counted b) { return ++operation_count, a.value op b.value; }
#define UNARY(function) inline Counted function(Counted a) { return ++operation_count, function(a.value); }
#define BINARY(function) \
    inline Counted function(Counted a, Counted b) { return ++operation_count, function(a.value, b.value); }

ARITHMETIC(+) ARITHMETIC(-) ARITHMETIC(*) ARITHMETIC(/)
COMPARISON(<) COMPARISON(>) COMPARISON(<=) COMPARISON(>=) COMPARISON(==) COMPARISON(!=)
UNARY(fabs) UNARY(floor) UNARY(sqrt) UNARY(sin) UNARY(cos) UNARY(exp) UNARY(log)
BINARY(pow) BINARY(fmin) BINARY(fmax) BINARY(copysign)
inline Counted operator-(Counted a) { return -a.value; }
inline Counted &operator--(Counted &a) { return a -= 1; }
inline bool isfinite(Counted a) { return isfinite(a.value); }

// Float exports are counted in double precision too.
#define fabsf fabs
#define floorf floor
#define sqrtf sqrt
#define sinf sin
#define cosf cos
#define powf pow
#define fminf fmin
#define fmaxf fmax
#define float Counted
#define double Counted
#define volatile
