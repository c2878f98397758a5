/* One step of the Kalman filter, on the factors of the error covariance P = U D U'.
 *
 * The prediction is Thornton's, and the update is Bierman's, which takes one scalar observation at a time (Bierman,
 * 1977). They are as precise as a square-root filter, and need no square roots.
 *
 * U is unit upper triangular and D is diagonal, so the error is U e, where the n sources e are independent with the
 * variances D. `factors` holds the columns of U and then D. Each step is recorded for the smoother, in these terms:
 *
 *     z = c x + N(0, r)   is one scalar observation, v is its innovation, and alpha is the variance of v;
 *     f = U' c, g = D f   come from the factors before the update;
 *     alpha_j             is the variance of v from the noise and the sources up to j, with alpha_(-1) = r;
 *     h_j = g_j / alpha_j is the gain on source j, and kept_j = alpha_(j-1) / alpha_j is the share of D_j that remains;
 *     lambda_j            is -f_j / alpha_(j-1), and e_i before the update is e_i + g_i sum_(j > i) lambda_j e_j after;
 *     V (2 n, n)          holds the loadings, on the predicted sources, of the previous step's n sources and then of
 *                         the n sources of the process noise. `variances` holds the variances of those 2 n.
 *
 * A group is a run of sequences, its members, that share their covariances. `count` is the number of observed values
 * in a step. add_scaled(size, target, factor, source) computes target += factor * source.
 */

/* A prediction whose variance is this many times the noise's leaves a round-off of 1e-5 of the noise's deviation. The
 * kernel then reports that precision is lost. The torch filter warns or raises at the same ratio. */
static const double MAX_VARIANCE_RATIO = 1e22;

static const double LOG_TWO_PI = 1.8378770664093454836;

/* Compute the factors of A P A' + Q, from the sources A U with variances D and the sources of Q. */
INLINE void predict_covariance(int n, const Transition *transition, const double *restrict factors,
                               const StepRecord *record) {
    double *restrict W = record->V, *restrict variances = record->variances;
    int rank = transition->noise_rank;
    UNROLLED for (int s = 0; s < n; s++) {
        Vector moved;
        set_zero(n, moved);
        for (int i = 0; i <= s; i++) add_scaled(n, moved, factors[s * n + i], transition->A_transposed + i * n);
        copy(n, W + s * n, moved);
        variances[s] = factors[n * n + s];
    }
    for (int s = 0; s < n; s++) {
        copy(n, W + (n + s) * n, transition->noise_loadings + s * n);
        variances[n + s] = transition->noise_variances[s];
    }
    orthogonalize(n, n + rank, W, variances, record->factors);
}

/* Condition the factors on an observation c x + N(0, r), in place, and return the innovation's variance. */
INLINE double update_covariance(int n, const double *restrict c, double r, double *restrict factors,
                                const UpdateRecord *record) {
    double *U = factors, *D = factors + n * n;
    double alpha = r, inverse = reciprocal_or_zero(r);
    Vector Pc; /* This grows to P c, one source at a time. */
    UNROLLED for (int j = 0; j < n; j++) {
        double f = dot(j + 1, U + j * n, c), g = D[j] * f;
        double next_alpha = alpha + f * g, next_inverse = reciprocal_or_zero(next_alpha);
        double lambda = -f * inverse, kept = next_alpha < NEGLIGIBLE_VARIANCE ? 1 : alpha * next_inverse;
        D[j] *= kept;
        for (int i = 0; i < j; i++) {
            double loading = U[j * n + i];
            U[j * n + i] = loading + lambda * Pc[i];
            Pc[i] += g * loading;
        }
        Pc[j] = g;
        alpha = next_alpha;
        inverse = next_inverse;
        record->f[j] = f;
        record->g[j] = g;
        record->h[j] = g * inverse;
        record->kept[j] = kept;
        record->lambda[j] = lambda;
    }
    for (int i = 0; i < n; i++) record->gain[i] = Pc[i] * inverse;
    *record->precision = inverse;
    return alpha;
}

/* Compute sum_j A_ij^2 P_jj + Q_ii for each state i. That is the size of the terms that are summed into its predicted
 * variance, before any of them cancel, so it sets the size of the round-off. */
INLINE void prediction_magnitudes(int n, const Transition *transition, const double *factors, Vector magnitudes) {
    Vector variances;
    set_zero(n, variances);
    for (int s = 0; s < n; s++)
        for (int j = 0; j <= s; j++) variances[j] += factors[n * n + s] * factors[s * n + j] * factors[s * n + j];
    for (int i = 0; i < n; i++) magnitudes[i] = transition->Q[i * n + i];
    for (int j = 0; j < n; j++) {
        const double *column = transition->A_transposed + j * n;
        for (int i = 0; i < n; i++) magnitudes[i] += column[i] * column[i] * variances[j];
    }
}

/* Return the variance c Q c' + R_ii that a single step adds to an observed element. Step 0 takes the Q of step 1. */
NOINLINE double one_step_noise(const Job *job, const Group *group, ptrdiff_t step, const double *c, double R_ii) {
    const double *Q = entry(job, ARRAY_Q, group->first, step || group->length == 1 ? step : 1);
    for (int i = 0; i < job->n; i++) R_ii += c[i] * dot(job->n, Q + i * job->n, c);
    return R_ii;
}

/* Return whether observation i, whose innovation has the variance alpha, stands clear of the round-off. It does not if
 * it is predicted exactly, or if its prediction is so uncertain that the noise vanishes beside it. */
INLINE int is_precise(int n, const Job *job, const Group *group, ptrdiff_t step, const Observation *observation, int i,
                      const Vector magnitudes, double alpha) {
    int element = observation->seen[observation->order[i]];
    const double *c = observation->C + element * n;
    double R_ii = observation->R[job->diagonal_noise ? element : element * job->m + element], magnitude = R_ii;
    for (int j = 0; j < n; j++) magnitude += c[j] * c[j] * magnitudes[j];
    if (magnitude < MAX_VARIANCE_RATIO * observation->r[i]) return 1;
    if (!(magnitude < MAX_VARIANCE_RATIO * alpha) || alpha < NEGLIGIBLE_VARIANCE) return 0;
    double noise = one_step_noise(job, group, step, c, R_ii);
    return noise <= 0 || magnitude < MAX_VARIANCE_RATIO * noise;
}

/* Take one member's mean through the step: x = A x + drive, and then x += K (z - c x) for each observation. Return the
 * sum of v^2 / alpha over the innovations v. */
INLINE double advance_mean(int n, const Job *job, const Group *group, int member, ptrdiff_t step,
                           const Transition *transition, const Observation *observation, int count,
                           const StepRecord *previous, const StepRecord *record) {
    ptrdiff_t sequence = group->first + member;
    const double *y = row(job, Y, sequence, step), *offset = entry(job, OFFSET, sequence, step);
    double squares = 0;
    Vector x;
    copy(n, x, entry(job, step ? DRIVE : INITIAL_MEAN, sequence, step));
    for (int j = 0; j < n; j++) add_scaled(n, x, previous->means[member * n + j], transition->A_transposed + j * n);
    for (int i = 0; i < count; i++) {
        UpdateRecord update = update_record(n, group->members, record, i);
        double innovation = observed_value(observation, i, y, offset) - dot(n, observation->c + i * n, x);
        add_scaled(n, x, innovation, update.gain);
        update.scaled_innovations[member] = innovation * *update.precision;
        squares += innovation * update.scaled_innovations[member];
    }
    copy(n, record->means + member * n, x);
    if (wants(job, MEANS)) copy(n, row(job, MEANS, sequence, step), x);
    return squares;
}

/* Filter one step of a group, from the record `previous` into `record`, and return whether it kept its precision.
 *
 * If `log_likelihoods` (members) is given, each gains -1/2 sum (v^2 / alpha + log(2 pi alpha)) over the innovations. */
INLINE int filter_step(int n, const Job *job, const Group *group, ptrdiff_t step, Transition *transition,
                       Observation *observation, const StepRecord *previous, const StepRecord *record,
                       double *log_likelihoods) {
    int precise = 1, count = prepare_observation(job, group->first, step, observation);
    int scoring = wants(job, START_SCORE);
    double log_determinant = 0;
    Vector magnitudes;
    prepare_transition(n, job, group->first, step, transition);
    prediction_magnitudes(n, transition, previous->factors, magnitudes);
    predict_covariance(n, transition, previous->factors, record);
    copy(factors_size(n), record->predicted, record->factors);

    for (int i = 0; i < count; i++) {
        UpdateRecord update = update_record(n, group->members, record, i);
        if (scoring) copy(factors_size(n), update.factors, record->factors);
        double alpha = update_covariance(n, observation->c + i * n, observation->r[i], record->factors, &update);
        precise &= is_precise(n, job, group, step, observation, i, magnitudes, alpha);
        if (log_likelihoods) log_determinant += LOG_TWO_PI + (alpha < NEGLIGIBLE_VARIANCE ? NAN : log(alpha));
    }

    for (int member = 0; member < group->members; member++) {
        double squares = advance_mean(n, job, group, member, step, transition, observation, count, previous, record);
        if (log_likelihoods) log_likelihoods[member] -= (squares + log_determinant) / 2;
    }
    if (wants(job, COVARIANCES)) {
        Matrix P;
        covariance_of(n, record->factors, record->factors + n * n, P);
        for (int member = 0; member < group->members; member++)
            copy(n * n, row(job, COVARIANCES, group->first + member, step), P);
    }
    return precise;
}
