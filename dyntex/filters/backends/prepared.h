/* One step's system, in the form that the factored Kalman filter needs.
 *
 * The process noise is split into independent sources, and the observed values are combined so that their noises are
 * independent. Each result is kept, and is computed again only when its array or the pattern of gaps changes.
 *
 * A source is a scalar noise with a variance, and a vector of loadings by which it moves the n states. A job holds the
 * system's arrays and the data y, which has m elements in each step. `entry` and `row` look up one step's part of them.
 */

/* This describes x_k = A x_(k-1) + N(0, Q). */
typedef struct {
    const double *A, *Q; /* The fields below were made from these entries of the job's arrays. */
    Matrix A_transposed;
    Matrix noise_loadings; /* Q is the sum of variance * loadings loadings' over the first `noise_rank` sources. */
    Vector noise_variances;
    int noise_rank;
} Transition;

/* This describes the `count` observed elements of a step as scalar observations z_i = c_i x + N(0, r_i), whose noises
 * are independent. For a diagonal R, z is y - offset at the elements `seen`. Otherwise it is `mixing` times that. */
typedef struct {
    const double *C, *R; /* The fields below were made from these entries of the job's arrays. */
    int count;
    int *seen;      /* (count) These are the indices of the observed elements, in rising order. */
    int *order;     /* (count) z_i is the element seen[order[i]], less the part of its noise that z_0..z_(i-1) tell. */
    double *c, *r;  /* These have the shapes (count, n) and (count). */
    double *mixing; /* (count, count) */
    double *scratch;
} Observation;

/* Return how many doubles an Observation needs for c, r, `mixing` and `scratch` together. */
static size_t observation_doubles(const Job *job) {
    size_t m = job->m;
    return m * job->n + m + (job->diagonal_noise ? 0 : 3 * m * m + m);
}

static Observation empty_observation(const Job *job, int *integers, double *doubles) {
    size_t m = job->m;
    Observation observation = {NULL, NULL, 0, integers, integers + m, doubles, doubles + m * job->n, NULL, NULL};
    if (!job->diagonal_noise) {
        observation.mixing = observation.r + m;
        observation.scratch = observation.mixing + m * m;
    }
    return observation;
}

NOINLINE void factor_process_noise(int n, const double *Q, Transition *transition) {
    Matrix rest;
    Vector original;
    int order[MAX_STATES];
    copy(n * n, rest, Q);
    transition->Q = Q;
    transition->noise_rank =
        factor_covariance(n, rest, original, order, transition->noise_loadings, transition->noise_variances);
}

/* Prepare the transition into `step`. Step 0 starts from a state that is exactly zero, and its noise is P0. */
INLINE void prepare_transition(int n, const Job *job, ptrdiff_t sequence, ptrdiff_t step, Transition *transition) {
    const double *A = entry(job, ARRAY_A, sequence, step), *Q = entry(job, step ? ARRAY_Q : ARRAY_P0, sequence, step);
    if (A != transition->A) {
        transition->A = A;
        for (int i = 0; i < n; i++)
            for (int j = 0; j < n; j++) transition->A_transposed[j * n + i] = A[i * n + j];
    }
    if (Q != transition->Q) factor_process_noise(n, Q, transition);
}

/* Factor the observed block of a full R as L diag(r) L', and set mixing = L^-1 and c = L^-1 C. */
static void decorrelate(const Job *job, Observation *observation) {
    int n = job->n, m = job->m, count = observation->count;
    const int *seen = observation->seen;
    double *block = observation->scratch, *loadings = block + count * count, *original = loadings + count * count;
    for (int i = 0; i < count; i++)
        for (int j = 0; j < count; j++) block[i * count + j] = observation->R[seen[i] * m + seen[j]];
    factor_covariance(count, block, original, observation->order, loadings, observation->r);

    for (int i = 0; i < count; i++) {
        int element = observation->order[i];
        double *mixing = observation->mixing + i * count, *c = observation->c + i * n;
        set_zero(count, mixing);
        mixing[element] = 1;
        copy(n, c, observation->C + seen[element] * n);
        for (int s = 0; s < i; s++) {
            add_scaled(count, mixing, -loadings[s * count + element], observation->mixing + s * count);
            add_scaled(n, c, -loadings[s * count + element], observation->c + s * n);
        }
    }
}

NOINLINE void rebuild_observation(const Job *job, const double *y, Observation *observation) {
    observation->count = 0;
    for (int i = 0; i < job->m; i++)
        if (!isnan(y[i])) observation->seen[observation->count++] = i;
    if (!job->diagonal_noise) {
        decorrelate(job, observation);
        return;
    }
    for (int i = 0; i < observation->count; i++) {
        observation->order[i] = i;
        observation->r[i] = observation->R[observation->seen[i]];
        copy(job->n, observation->c + i * job->n, observation->C + observation->seen[i] * job->n);
    }
}

/* Prepare the observation of `step`, and return the number of its observed elements. If that is zero, `observation`
 * is left as it is, since the next step will probably need it again. */
INLINE int prepare_observation(const Job *job, ptrdiff_t sequence, ptrdiff_t step, Observation *observation) {
    const double *y = row(job, Y, sequence, step);
    const double *C = entry(job, ARRAY_C, sequence, step), *R = entry(job, ARRAY_R, sequence, step);
    int count = 0;
    for (int i = 0; i < job->m; i++) count += !isnan(y[i]);
    if (!count) return 0;
    int unchanged = C == observation->C && R == observation->R && count == observation->count;
    for (int i = 0; unchanged && i < count; i++) unchanged = !isnan(y[observation->seen[i]]);
    if (!unchanged) {
        observation->C = C;
        observation->R = R;
        rebuild_observation(job, y, observation);
    }
    return count;
}

/* Return the scalar observation z_i, from one step's y and offset. */
INLINE double observed_value(const Observation *observation, int i, const double *y, const double *offset) {
    const int *seen = observation->seen;
    if (!observation->mixing) return y[seen[i]] - offset[seen[i]];
    double value = 0;
    for (int j = 0; j < observation->count; j++)
        value += observation->mixing[i * observation->count + j] * (y[seen[j]] - offset[seen[j]]);
    return value;
}
