/* The Kalman filter of a small system, one sequence after another. See compiled.py for the arguments.
 *
 * Observations are taken one element at a time, which needs no factorisation. The step is on covariances, so the loop
 * measures the digits that it loses, by the rule of lanes.py, and declines unless enough of them are left.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>

#if defined(_MSC_VER)
#define INLINE static __forceinline
#else
#define INLINE static inline __attribute__((always_inline))
#endif

enum { LARGEST = 8, CHECK_EVERY = 16 };
enum { TRANSITION, DRIVING, SENSOR, NOISE, FIRST, START, DRIVE, OFFSET, OBSERVED, DATA, STATES, ARRAYS };

typedef double Vector[LARGEST];
typedef double Matrix[LARGEST][LARGEST];

/* Doubles of shape (sequences or 1, steps or 1, size). */
typedef struct {
    double *values;
    Py_ssize_t by_sequence, by_step;
} Array;

typedef struct {
    Array arrays[ARRAYS];
    Py_ssize_t sequences, steps;
    int m, diagonal_noise;
    double least_left;
} Job;

INLINE double *at(const Job *job, int name, Py_ssize_t sequence, Py_ssize_t step) {
    const Array *array = &job->arrays[name];
    return array->values + sequence * array->by_sequence + step * array->by_step;
}

/* x = A x + drive, and P = A P A' + Q. */
INLINE void predict(int n, const double *A, const double *Q, const double *drive, Vector x, Matrix P) {
    Vector moved;
    Matrix AP;
    for (int i = 0; i < n; i++) {
        moved[i] = drive[i];
        for (int j = 0; j < n; j++) AP[i][j] = 0;
        for (int k = 0; k < n; k++) {
            moved[i] += A[i * n + k] * x[k];
            for (int j = 0; j < n; j++) AP[i][j] += A[i * n + k] * P[k][j];
        }
    }
    for (int i = 0; i < n; i++) {
        x[i] = moved[i];
        for (int j = 0; j <= i; j++) {
            double sum = Q[i * n + j];
            for (int k = 0; k < n; k++) sum += AP[i][k] * A[j * n + k];
            P[i][j] = P[j][i] = sum;
        }
    }
}

/* Condition on y = c x + N(0, r). Returns whether r stands clear of the round-off in c P c'. */
INLINE int update(int n, const double *c, double r, double y, double least_left, Vector x, Matrix P) {
    Vector Pc;
    double variance = r, terms = 0;
    for (int i = 0; i < n; i++) {
        Pc[i] = 0;
        for (int j = 0; j < n; j++) Pc[i] += P[i][j] * c[j];
        variance += c[i] * Pc[i];
        terms += c[i] * c[i] * P[i][i];
        y -= c[i] * x[i];
    }
    double precision = 1 / variance;
    for (int i = 0; i < n; i++) {
        double gain = Pc[i] * precision;
        x[i] += gain * y;
        for (int j = 0; j <= i; j++) P[j][i] = P[i][j] -= gain * Pc[j];
    }
    return least_left * n * terms <= r;
}

/* Make the noises of the `count` observed elements independent, by elimination on R. */
INLINE void decorrelate(int n, int count, Matrix R, Matrix C, Vector y) {
    for (int k = 0; k < count; k++)
        for (int i = k + 1; i < count; i++) {
            double share = R[i][k] / R[k][k];
            for (int j = k + 1; j < count; j++) R[i][j] -= share * R[k][j];
            for (int j = 0; j < n; j++) C[i][j] -= share * C[k][j];
            y[i] -= share * y[k];
        }
}

INLINE int observe(int n, const Job *job, Py_ssize_t sequence, Py_ssize_t step, Vector x, Matrix P) {
    const double *C = at(job, SENSOR, sequence, step), *R = at(job, NOISE, sequence, step);
    const double *y = at(job, DATA, sequence, step), *offset = at(job, OFFSET, sequence, step);
    int m = job->m, clear = 1;
    if (job->diagonal_noise) {
        for (int i = 0; i < m; i++)
            if (!isnan(y[i])) clear &= update(n, C + i * n, R[i], y[i] - offset[i], job->least_left, x, P);
        return clear;
    }
    int seen[LARGEST], count = 0;
    Matrix noise, sensor;
    Vector values;
    for (int i = 0; i < m; i++)
        if (!isnan(y[i])) seen[count++] = i;
    for (int i = 0; i < count; i++) {
        values[i] = y[seen[i]] - offset[seen[i]];
        for (int j = 0; j < n; j++) sensor[i][j] = C[seen[i] * n + j];
        for (int j = 0; j < count; j++) noise[i][j] = R[seen[i] * m + seen[j]];
    }
    decorrelate(n, count, noise, sensor, values);
    for (int i = 0; i < count; i++) clear &= update(n, sensor[i], noise[i][i], values[i], job->least_left, x, P);
    return clear;
}

/* Whether each state's variance, given the earlier states, stands clear of the round-off in its `peak`. */
INLINE int keeps_digits(int n, Matrix P, const Vector peak, double least_left) {
    Matrix rest;
    for (int i = 0; i < n; i++)
        for (int j = 0; j <= i; j++) rest[i][j] = P[i][j];
    for (int k = 0; k < n; k++) {
        if (!(rest[k][k] >= least_left * peak[k])) return 0;
        if (rest[k][k] == 0) continue;
        for (int i = k + 1; i < n; i++)
            for (int j = k + 1; j <= i; j++) rest[i][j] -= rest[i][k] * rest[j][k] / rest[k][k];
    }
    return 1;
}

INLINE int filter_sequence(int n, const Job *job, Py_ssize_t sequence) {
    Vector x, peak = {0};
    Matrix P;
    for (int i = 0; i < n; i++) {
        x[i] = at(job, START, sequence, 0)[i];
        for (int j = 0; j < n; j++) P[i][j] = at(job, FIRST, sequence, 0)[i * n + j];
    }
    for (Py_ssize_t step = 0; step < job->steps; step++) {
        if (step) {
            const double *A = at(job, TRANSITION, sequence, step), *Q = at(job, DRIVING, sequence, step);
            predict(n, A, Q, at(job, DRIVE, sequence, step), x, P);
        }
        for (int i = 0; i < n; i++) peak[i] = P[i][i] > peak[i] ? P[i][i] : peak[i];
        if (*at(job, OBSERVED, sequence, step) && !observe(n, job, sequence, step, x, P)) return 0;
        for (int i = 0; i < n; i++) at(job, STATES, sequence, step)[i] = x[i];
        if (step % CHECK_EVERY == 0 || step == job->steps - 1) {
            if (!keeps_digits(n, P, peak, job->least_left)) return 0;
            for (int i = 0; i < n; i++) peak[i] = P[i][i];
        }
    }
    for (int i = 0; i < n; i++)
        if (!isfinite(x[i])) return 0;
    return 1;
}

/* Each size is compiled on its own, so that the loops over states unroll. */
static int filter_any_size(int n, const Job *job, Py_ssize_t sequence) {
    switch (n) {
    case 1: return filter_sequence(1, job, sequence);
    case 2: return filter_sequence(2, job, sequence);
    case 3: return filter_sequence(3, job, sequence);
    case 4: return filter_sequence(4, job, sequence);
    case 5: return filter_sequence(5, job, sequence);
    case 6: return filter_sequence(6, job, sequence);
    case 7: return filter_sequence(7, job, sequence);
    default: return filter_sequence(LARGEST, job, sequence);
    }
}

/* Points the job at the buffers. Returns n, or 0 if their shapes do not fit together. */
static int laid_out(Job *job, const Py_buffer *views) {
    for (int name = 0; name < ARRAYS; name++)
        if (views[name].ndim != 3 || views[name].itemsize != sizeof(double)) return 0;
    Py_ssize_t n = views[STATES].shape[2], m = views[DATA].shape[2];
    if (n < 1 || n > LARGEST || m < 1 || m > LARGEST) return 0;
    job->sequences = views[STATES].shape[0];
    job->steps = views[STATES].shape[1];
    job->m = (int)m;
    job->diagonal_noise = views[NOISE].shape[2] == m;
    Py_ssize_t sizes[ARRAYS] = {n * n, n * n, m * n, job->diagonal_noise ? m : m * m, n * n, n, n, m, 1, m, n};
    for (int name = 0; name < ARRAYS; name++) {
        const Py_ssize_t *shape = views[name].shape;
        int fits = (shape[0] == 1 || shape[0] == job->sequences) && (shape[1] == 1 || shape[1] == job->steps);
        if (!fits || shape[2] != sizes[name]) return 0;
        job->arrays[name] = (Array){views[name].buf, shape[0] > 1 ? shape[1] * shape[2] : 0, shape[1] > 1 ? shape[2] : 0};
    }
    return (int)n;
}

static PyObject *run(PyObject *module, PyObject *arguments) {
    PyObject *arrays, *result = NULL;
    Py_buffer views[ARRAYS];
    Job job;
    int held = 0;
    if (!PyArg_ParseTuple(arguments, "O!d", &PyTuple_Type, &arrays, &job.least_left)) return NULL;
    for (; held < ARRAYS; held++) {
        PyObject *array = PyTuple_GetItem(arrays, held);
        int flags = PyBUF_C_CONTIGUOUS | (held == STATES ? PyBUF_WRITABLE : 0);
        if (!array || PyObject_GetBuffer(array, &views[held], flags)) break;
    }
    if (held == ARRAYS) {
        int n = laid_out(&job, views), served = 1;
        if (n) {
            Py_BEGIN_ALLOW_THREADS
            for (Py_ssize_t sequence = 0; served && sequence < job.sequences; sequence++)
                served = filter_any_size(n, &job, sequence);
            Py_END_ALLOW_THREADS
            result = PyBool_FromLong(served);
        } else {
            PyErr_SetString(PyExc_ValueError, "the arrays' shapes do not fit together");
        }
    }
    while (held--) PyBuffer_Release(&views[held]);
    return result;
}

static PyMethodDef methods[] = {{"run", run, METH_VARARGS, "Fill the states, or return False."}, {NULL}};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "small_kalman", NULL, 0, methods};

PyMODINIT_FUNC PyInit_small_kalman(void) { return PyModuleDef_Init(&module); }
