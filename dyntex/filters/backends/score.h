/* One backward step of the score, which is the gradient of the log-likelihood with respect to the system's arrays.
 *
 * The method is the disturbance smoother (Koopman and Shephard, 1992), in the coordinates of the sources e of the
 * filter's error U e (see job.h and smoother.h). It inverts neither Q nor R, so they may be singular.
 *
 * The start, the transition and the observation are each a regression, target = B [x; 1] + noise, where B is
 * [0, initial_mean], [A, drive] and [C, offset]. Let u be the smoothed noise divided by the noise's covariance, and let
 * N = Cov(u). The gradient with respect to that covariance is then sum (u u' - N) / 2. The gradient with respect to B
 * is sum (u z' - [Cov(u, smoothed x - predicted x), 0]), where z = [smoothed x; 1].
 *
 * The backward pass carries the adjoint r, which is the gradient of the later data's log-likelihood with respect to the
 * mean of e, and its covariance N. For the transition, u is U'^-1 r. A scalar observation has an innovation v of
 * variance alpha, the loadings f on the sources before its update, and the gain h on those after it. Its u is
 * v / alpha - h r. For a full R, the scalar observations are `mixing` times the observed elements `seen` of y.
 *
 * A group is a run of sequences, its members, that share their covariances. `count` is the number of observed values
 * in a step. add_scaled(size, target, factor, source) computes target += factor * source.
 */

/* These are the sums of one regression, whose target has `size` elements. They follow each other in the job's output.
 * For a diagonal R, `squares` and `information` hold only their diagonals. */
typedef struct {
    double *squares;     /* (size, size) This is sum u u'. */
    double *information; /* (size, size) This is sum N. */
    double *gradient;    /* (size, n + 1) This is the gradient with respect to B. */
    double *regressors;  /* (n + 1, n + 1) This is sum z z'. */
} ScoreSums;

INLINE ptrdiff_t score_size(ptrdiff_t n, ptrdiff_t size, int diagonal) {
    return 2 * (diagonal ? size : size * size) + (size + n + 1) * (n + 1);
}

INLINE ScoreSums score_sums(int n, int size, int diagonal, double *memory) {
    ptrdiff_t noise = diagonal ? size : size * size;
    return (ScoreSums){memory, memory + noise, memory + 2 * noise, memory + 2 * noise + size * (n + 1)};
}

/* Return how many doubles of scratch `score_observation` needs. */
static size_t score_scratch_doubles(const Job *job) {
    size_t m = job->m;
    return 2 * m * job->n + 2 * m + (job->diagonal_noise ? m : 2 * m * m);
}

INLINE void transpose(int n, double *matrix) {
    for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) {
            double lower = matrix[i * n + j];
            matrix[i * n + j] = matrix[j * n + i];
            matrix[j * n + i] = lower;
        }
}

/* Compute U'^-1 r in place, which takes a gradient from the coordinates of the sources to those of the states. */
INLINE void gradient_to_states(int n, const double *restrict U, double *restrict r) {
    for (int j = 1; j < n; j++) r[j] -= dot(j, U + j * n, r);
}

/* Compute one member's regressors z = [smoothed x; 1], and add z z' to the sums. */
INLINE void add_regressors(int n, const StepRecord *record, int member, const double *r, const ScoreSums *sums,
                           double *restrict z) {
    smoothed_mean(n, record, member, r, z);
    z[n] = 1;
    for (int i = 0; i <= n; i++) add_scaled(n + 1, sums->regressors + i * (n + 1), z[i], z);
}

/* Take N = Cov(r) back to before an update: N = M N M' + f f' / alpha, where M is `carry_through_update`.
 *
 * `cross` (n) receives Cov(r before the update, u) = f / alpha - M N h. The result is Var(u) = 1 / alpha + h N h. */
INLINE double information_before_update(int n, const UpdateRecord *update, double *restrict N, double *restrict cross) {
    for (int i = 0; i < n; i++) cross[i] = -carry_through_update(n, update, N + i * n);
    double variance = *update->precision - carry_through_update(n, update, cross);
    add_scaled(n, cross, *update->precision, update->f);
    transpose(n, N);
    for (int i = 0; i < n; i++) {
        carry_through_update(n, update, N + i * n);
        add_scaled(n, N + i * n, *update->precision * update->f[i], update->f);
    }
    return variance;
}

/* Compute result = mixing' values, for `values` (count, columns). That takes gradients with respect to the scalar
 * observations, whose noises were made independent, to gradients with respect to the observed elements of y. */
static void unmix(const Observation *observation, int columns, const double *restrict values, double *restrict result) {
    int count = observation->count;
    set_zero(count * columns, result);
    for (int s = 0; s < count; s++)
        for (int i = 0; i < count; i++)
            add_scaled(columns, result + i * columns, observation->mixing[s * count + i], values + s * columns);
}

/* Add the part of an observation's score that does not depend on the data, once for each member, and take N back to
 * before the step's updates. */
INLINE void add_observation_covariances(int n, const Job *job, const Group *group, const Observation *observation,
                                        const StepRecord *record, const ScoreSums *sums, double *N, double *scratch) {
    int count = observation->count, full = !job->diagonal_noise;
    const int *seen = observation->seen;
    double *cross = scratch;                /* (count, n) Row i is Cov(r, u_i). */
    double *with_state = cross + count * n; /* (count, n) Row i is Cov(u_i, smoothed x - predicted x). */
    double *covariance = with_state + count * n; /* This is Cov(u), or its diagonal for a diagonal R. */
    for (int i = count - 1; i >= 0; i--) {
        UpdateRecord update = update_record(n, group->members, record, i);
        for (int j = i + 1; full && j < count; j++)
            covariance[i * count + j] = covariance[j * count + i] = -carry_through_update(n, &update, cross + j * n);
        covariance[full ? i * count + i : i] = information_before_update(n, &update, N, cross + i * n);
        weighted_to_states(n, update.factors, cross + i * n, with_state + i * n);
    }

    if (full) {
        double *half = covariance + count * count;
        unmix(observation, count, covariance, half);
        transpose(count, half);
        unmix(observation, count, half, covariance);
        unmix(observation, n, with_state, cross);
        with_state = cross;
    }
    for (int i = 0; i < count; i++) {
        add_scaled(n, sums->gradient + seen[i] * (n + 1), -group->members, with_state + i * n);
        if (!full) sums->information[seen[i]] += group->members * covariance[i];
        for (int j = 0; full && j < count; j++)
            sums->information[seen[i] * job->m + seen[j]] += group->members * covariance[i * count + j];
    }
}

/* Add one step's terms to the score of C, the offset and R. Take `adjoints` (members, n) and their covariance N (n, n)
 * from after the step's updates to before them. */
INLINE void score_observation(int n, const Job *job, const Group *group, const Observation *observation,
                              const StepRecord *record, double *adjoints, double *N, double *scratch) {
    int count = observation->count, full = !job->diagonal_noise;
    const int *seen = observation->seen;
    ScoreSums sums = score_sums(n, job->m, !full, entry(job, OBSERVATION_SCORE, group->first, 0));
    add_observation_covariances(n, job, group, observation, record, &sums, N, scratch);

    for (int member = 0; member < group->members; member++) {
        double z[MAX_STATES + 1], *r = adjoints + member * n, *u = scratch;
        add_regressors(n, record, member, r, &sums, z);
        for (int i = count - 1; i >= 0; i--) {
            UpdateRecord update = update_record(n, group->members, record, i);
            u[i] = adjoint_before_update(n, &update, member, r);
        }
        if (full) {
            unmix(observation, 1, u, u + count);
            u += count;
        }
        for (int i = 0; i < count; i++) {
            add_scaled(n + 1, sums.gradient + seen[i] * (n + 1), u[i], z);
            if (!full) sums.squares[seen[i]] += u[i] * u[i];
            for (int j = 0; full && j < count; j++) sums.squares[seen[i] * job->m + seen[j]] += u[i] * u[j];
        }
    }
}

/* Add one step's terms to the score of A, the drive and Q, or at step 0 to that of the initial mean and P0. Take
 * `adjoints` and N from before the step's updates to the step before. Here u is the adjoint, in the states' units. */
INLINE void score_transition(int n, const Job *job, const Group *group, ptrdiff_t step, const StepRecord *previous,
                             const StepRecord *record, double *adjoints, double *N) {
    ScoreSums sums = score_sums(n, n, 0, entry(job, step ? TRANSITION_SCORE : START_SCORE, group->first, 0));
    const double *U = record->predicted;
    for (int member = 0; member < group->members; member++) {
        double z[MAX_STATES + 1], *r = adjoints + member * n;
        Vector u;
        copy(n, u, r);
        gradient_to_states(n, U, u);
        carry_through_prediction(n, record, r);
        add_regressors(n, previous, member, r, &sums, z);
        for (int i = 0; i < n; i++) {
            add_scaled(n, sums.squares + i * n, u[i], u);
            add_scaled(n + 1, sums.gradient + i * (n + 1), u[i], z);
        }
    }

    Matrix cross; /* Row i is Cov(r, u_i), which is row i of U'^-1 N. */
    copy(n * n, cross, N);
    for (int i = 0; i < n; i++) gradient_to_states(n, U, cross + i * n);
    transpose(n, cross);
    for (int i = 0; i < n; i++) {
        Vector covariance, with_state;
        copy(n, covariance, cross + i * n);
        gradient_to_states(n, U, covariance);
        add_scaled(n, sums.information + i * n, group->members, covariance);
        carry_through_prediction(n, record, cross + i * n);
        weighted_to_states(n, previous->factors, cross + i * n, with_state);
        add_scaled(n, sums.gradient + i * (n + 1), -group->members, with_state);
    }

    for (int i = 0; i < n; i++) carry_through_prediction(n, record, N + i * n);
    transpose(n, N);
    for (int i = 0; i < n; i++) carry_through_prediction(n, record, N + i * n);
}
