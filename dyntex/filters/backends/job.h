/* The inputs, outputs and working memory of the Kalman filter's C kernel.
 *
 * The system has n states and m observed values:
 *
 *     x_0 = initial_mean + N(0, P0),    x_k = A x_(k-1) + drive + N(0, Q),    y_k = C x_k + offset + N(0, R).
 *
 * All numbers are doubles, and matrices are stored row by row. A NaN in y marks a missing value.
 */
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Functions that take n are inlined into one copy of the kernel for each small n, so that their loops unroll.
 * UNROLLED marks the long loops over a triangle, which the compiler would otherwise leave alone. */
#if defined(_MSC_VER)
#define INLINE static __forceinline
#define NOINLINE static __declspec(noinline)
#define restrict __restrict
#define UNROLLED
#else
#define INLINE static inline __attribute__((always_inline))
#define NOINLINE static __attribute__((noinline))
#define UNROLLED _Pragma("GCC unroll 8")
#endif

/* FIXED_SIZE marks such a copy. Its loops are too short to gain from GCC's loop vectoriser, which would only slow down
 * both the copy and its compilation. The unrolled code is still vectorised. */
#if defined(__GNUC__) && !defined(__clang__)
#define FIXED_SIZE static __attribute__((optimize("no-tree-loop-vectorize")))
#else
#define FIXED_SIZE static
#endif

enum {
    /* Local matrices have room for this many states. More would need too much stack, and BLAS is faster there. */
    MAX_STATES = 64,
    /* At most this many sequences share one covariance recursion. With fewer, the recursion dominates their cost.
     * With more, the sequences' data no longer stay in the cache. */
    MAX_MEMBERS = 32,
};

typedef double Vector[MAX_STATES];
typedef double Matrix[MAX_STATES * MAX_STATES];

/* The arrays of a job, in the order in which compiled.py passes them. */
enum {
    /* These describe the system. Each has the shape (sequences or 1, steps or 1, size). */
    ARRAY_A, ARRAY_Q, ARRAY_C, ARRAY_R, ARRAY_P0, INITIAL_MEAN, DRIVE, OFFSET,
    /* These have one row for each step of each sequence. All but Y are outputs. */
    Y, MEANS, COVARIANCES, SMOOTHED_MEANS, SMOOTHED_COVARIANCES, LAG_ONE_COVARIANCES,
    /* These outputs have one row for each sequence. The three scores may have a single row, which sums them all. */
    LOG_LIKELIHOOD, START_SCORE, TRANSITION_SCORE, OBSERVATION_SCORE,
    ARRAY_COUNT
};

/* A stride of zero makes all sequences, or all steps, share one entry. An output that is not wanted has no values. */
typedef struct {
    double *values;
    ptrdiff_t sequence_stride, step_stride;
} Array;

/* A sequence occupies `length` consecutive rows of y and of the outputs. */
typedef struct {
    int64_t first_row, length;
} Extent;

typedef struct {
    Array arrays[ARRAY_COUNT];
    const Extent *extents;
    int n, m;
    int diagonal_noise; /* R holds m variances instead of an m x m matrix. */
} Job;

/* A group is a run of consecutive sequences, its members, which have the same gaps and the same A, Q, C, R and P0.
 * They therefore have the same error covariances and gains, which are computed once. */
typedef struct {
    ptrdiff_t first, length; /* These are the first member's number, and the steps of each member. */
    int members;
} Group;

INLINE int wants(const Job *job, int name) { return job->arrays[name].values != NULL; }

/* Return the entry of a system's array, or of an output that has one row for each sequence. */
INLINE double *entry(const Job *job, int name, ptrdiff_t sequence, ptrdiff_t step) {
    const Array *array = &job->arrays[name];
    return array->values + sequence * array->sequence_stride + step * array->step_stride;
}

/* Return one step's row of y, or of an output that has the same rows. */
INLINE double *row(const Job *job, int name, ptrdiff_t sequence, ptrdiff_t step) {
    const Array *array = &job->arrays[name];
    return array->values + (job->extents[sequence].first_row + step) * array->step_stride;
}

INLINE double dot(int size, const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < size; i++) sum += a[i] * b[i];
    return sum;
}

/* Compute target += factor * source. */
INLINE void add_scaled(int size, double *restrict target, double factor, const double *restrict source) {
    for (int i = 0; i < size; i++) target[i] += factor * source[i];
}

INLINE void copy(int size, double *restrict target, const double *restrict source) {
    for (int i = 0; i < size; i++) target[i] = source[i];
}

INLINE void set_zero(int size, double *target) {
    for (int i = 0; i < size; i++) target[i] = 0;
}

INLINE void set_identity(int size, double *matrix) {
    set_zero(size * size, matrix);
    for (int i = 0; i < size; i++) matrix[i * size + i] = 1;
}

INLINE int all_finite(int size, const double *values) {
    for (int i = 0; i < size; i++)
        if (!isfinite(values[i])) return 0;
    return 1;
}

/* The filter records what the smoother needs of each step. It holds each error covariance as P = U D U', with U unit
 * upper triangular and D diagonal. The error is then U e, where the n sources e are independent with variances D.
 * Such factors are stored as the n columns of U, one after another, followed by the n entries of D. */
INLINE int factors_size(int n) { return n * n + n; }

/* This is the record of one scalar observation y = c x + N(0, r). With f = U' c, the partial sums
 * alpha_j = r + sum_(i <= j) D_i f_i^2 start from alpha_(-1) = r and end in the innovation's variance alpha. */
typedef struct {
    double *precision;   /* This is 1 / alpha. */
    double *gain;        /* (n) This is the Kalman gain K = P c / alpha. */
    double *f, *g;       /* (n) These are f = U' c and g = D f, from the factors before the update. */
    double *h;           /* (n) h_j = g_j / alpha_j is the gain on source j after the update. */
    double *kept;        /* (n) The update keeps the share alpha_(j-1) / alpha_j of D_j. */
    double *lambda;      /* (n) With lambda_j = -f_j / alpha_(j-1), e_i before = e_i + g_i sum_(j > i) lambda_j e_j. */
    double *factors;     /* These are U and D before the update. Only the score needs them. */
    double *scaled_innovations; /* (members) This is v / alpha, for each member's innovation v = y - c x. */
} UpdateRecord;

/* This is the record of one step. Its first two parts are the filter's whole state after the step. */
typedef struct {
    double *factors;   /* These are U and D after all of the step's updates. */
    double *means;     /* (members, n) These are the filtered states. */
    double *predicted; /* These are U and D before the step's first update. */
    double *V;         /* (2 n, n) Row s holds the loadings on the predicted sources of the previous step's source s,
                        * or for s >= n of the process noise's source s - n. */
    double *variances; /* (2 n) These are the variances of those rows' sources. */
    double *updates;   /* The records of up to m updates follow each other here. */
} StepRecord;

INLINE ptrdiff_t state_size(int n, int members) { return factors_size(n) + members * n; }

INLINE ptrdiff_t update_record_size(int n, int members) { return 1 + 6 * n + factors_size(n) + members; }

INLINE ptrdiff_t step_record_size(int n, int m, int members) {
    return state_size(n, members) + factors_size(n) + 2 * n * n + 2 * n + m * update_record_size(n, members);
}

INLINE StepRecord step_record(int n, int members, double *memory) {
    StepRecord record;
    record.factors = memory;
    record.means = record.factors + factors_size(n);
    record.predicted = record.means + members * n;
    record.V = record.predicted + factors_size(n);
    record.variances = record.V + 2 * n * n;
    record.updates = record.variances + 2 * n;
    return record;
}

INLINE UpdateRecord update_record(int n, int members, const StepRecord *step, int number) {
    UpdateRecord record;
    record.precision = step->updates + number * update_record_size(n, members);
    record.gain = record.precision + 1;
    record.f = record.gain + n;
    record.g = record.f + n;
    record.h = record.g + n;
    record.kept = record.h + n;
    record.lambda = record.kept + n;
    record.factors = record.lambda + n;
    record.scaled_innovations = record.factors + factors_size(n);
    return record;
}
