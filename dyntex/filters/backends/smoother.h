/* One backward step of the fixed-interval smoother, from the records of a U D U' filter (see job.h).
 *
 * The filter's error is U e, with independent sources e of variances D. The smoother works on e instead of the states,
 * so it inverts no covariance and subtracts none, and Q and P0 may be singular or huge.
 *
 * The means follow the modified Bryson-Frazier recursion (Bierman, 1977). Its adjoint r is the gradient of the later
 * data's log-likelihood with respect to the mean of e, and the smoothed state is x + U D r. The covariance of e, given
 * all data, is carried backwards as a sum over n sources of its own.
 *
 * A step's record holds `factors` (U and D after its updates), `predicted` (the same before them), and these:
 *
 *     z = c x + noise     is one scalar observation, v is its innovation, and alpha is the variance of v;
 *     f = U' c, g = D f   come from the factors before the update;
 *     alpha_j             is the variance of v from the noise and the sources up to j, so the last is alpha;
 *     h_j = g_j / alpha_j is the gain on source j, and kept_j = alpha_(j-1) / alpha_j is the share of D_j that remains;
 *     lambda_j            is -f_j / alpha_(j-1), and e_i before the update is e_i + g_i sum_(j > i) lambda_j e_j after;
 *     V (2 n, n)          holds the loadings, on the predicted sources, of the previous step's n sources and then of
 *                         the n sources of the process noise. `variances` holds the variances of those 2 n.
 *
 * A group is a run of sequences, its members, that share their covariances. `count` is the number of observed values
 * in a step. add_scaled(size, target, factor, source) computes target += factor * source.
 */

/* This is the covariance of e given all data, sum_s variances_s loadings_s loadings_s'. It has the layout of U and D,
 * which is the n rows of loadings followed by the n variances. */
typedef double Posterior[MAX_STATES * MAX_STATES + MAX_STATES];

/* Carry a gradient back through an update, in place: r_i = kept_i r_i - f_i sum_(j > i) h_j r_j. This is the usual
 * r = (I - K c)' r, in the coordinates of the sources. The function returns h r, for the r that it was given. */
INLINE double carry_through_update(int n, const UpdateRecord *update, double *restrict r) {
    double later = 0;
    for (int i = n - 1; i >= 0; i--) {
        double own = update->h[i] * r[i];
        r[i] = update->kept[i] * r[i] - update->f[i] * later;
        later += own;
    }
    return later;
}

/* Orthogonalise the columns of the record's V a second time, and overwrite them (Bjorck, 1996).
 *
 * The filter's single pass leaves round-off in V where a vague source should hardly load on a precise one. The smoother
 * would multiply that by the vague variance, so its error would grow with P0 instead of with the root of P0. */
INLINE void reorthogonalize(int n, const StepRecord *record) {
    double *restrict V = record->V;
    UNROLLED for (int j = 1; j < n; j++) {
        Vector overlaps;
        double inverse = reciprocal_or_zero(record->predicted[n * n + j]);
        set_zero(j, overlaps);
        for (int s = 0; s < 2 * n; s++) add_scaled(j, overlaps, record->variances[s] * V[s * n + j], V + s * n);
        for (int i = 0; i < j; i++) overlaps[i] *= inverse;
        for (int s = 0; s < 2 * n; s++) add_scaled(j, V + s * n, -V[s * n + j], overlaps);
    }
}

/* Carry a gradient back through a prediction, in place. This is the usual r = A' r, which here multiplies r by
 * the first n rows of V. */
INLINE void carry_through_prediction(int n, const StepRecord *record, double *restrict r) {
    Vector earlier;
    for (int s = 0; s < n; s++) earlier[s] = dot(n, record->V + s * n, r);
    copy(n, r, earlier);
}

/* Take one member's adjoint back to before an update. The function returns u = v / alpha - h r, which is the smoothed
 * observation noise divided by its variance. */
INLINE double adjoint_before_update(int n, const UpdateRecord *update, int member, double *restrict r) {
    double u = update->scaled_innovations[member] - carry_through_update(n, update, r);
    add_scaled(n, r, update->scaled_innovations[member], update->f);
    return u;
}

/* Compute one member's smoothed state x + U D r, from its adjoint r after the step's updates. */
INLINE void smoothed_mean(int n, const StepRecord *record, int member, const double *r, double *restrict x) {
    weighted_to_states(n, record->factors, r, x);
    add_scaled(n, x, 1, record->means + member * n);
}

/* Write the group's smoothed means of one step, and take its `adjoints` (members, n) back to the step before. */
INLINE void smooth_means(int n, const Job *job, const Group *group, ptrdiff_t step, int count, const StepRecord *record,
                         double *adjoints) {
    for (int member = 0; member < group->members; member++) {
        Vector r, x;
        /* A source without variance moves no state. Its adjoint is dropped, since an unstable A would overflow it. */
        for (int j = 0; j < n; j++) r[j] = record->factors[n * n + j] > 0 ? adjoints[member * n + j] : 0;
        smoothed_mean(n, record, member, r, x);
        copy(n, row(job, SMOOTHED_MEANS, group->first + member, step), x);
        for (int i = count - 1; i >= 0; i--) {
            UpdateRecord update = update_record(n, group->members, record, i);
            adjoint_before_update(n, &update, member, r);
        }
        carry_through_prediction(n, record, r);
        copy(n, adjoints + member * n, r);
    }
}

/* After the final step no data remain, so e keeps the filter's own variances D. */
INLINE void start_posterior(int n, const StepRecord *last, Posterior posterior) {
    set_identity(n, posterior);
    copy(n, posterior + n * n, last->factors + n * n);
}

/* Express loadings on the sources after an update as loadings on the sources before it, in place. */
INLINE void loadings_before_update(int n, const UpdateRecord *update, double *restrict loadings) {
    double later = 0;
    for (int i = n - 1; i >= 0; i--) {
        double own = update->lambda[i] * loadings[i];
        loadings[i] += update->g[i] * later;
        later += own;
    }
}

/* Regress the previous step's sources on the predicted sources e, by continuing the filter's Gram-Schmidt process.
 *
 * The result is e_previous = sum_j e_j J_j + residual, with J (n, n). Later data tell nothing of the residual.
 * `residual` (2 n, n) receives its loadings, whose sources have the variances `record->variances`. */
INLINE void regress_on_prediction(int n, const StepRecord *record, double *restrict J, double *restrict residual) {
    set_identity(n, residual);
    set_zero(n * n, residual + n * n);
    set_zero(n * n, J);
    for (int j = n - 1; j >= 0; j--) {
        double inverse = reciprocal_or_zero(record->predicted[n * n + j]);
        for (int s = 0; s < 2 * n; s++)
            add_scaled(n, J + j * n, record->variances[s] * record->V[s * n + j] * inverse, residual + s * n);
        for (int s = 0; s < 2 * n; s++) add_scaled(n, residual + s * n, -record->V[s * n + j], J + j * n);
    }
}

INLINE void write_for_members(int n, const Job *job, const Group *group, int name, ptrdiff_t step,
                              const double *matrix) {
    for (int member = 0; member < group->members; member++)
        copy(n * n, row(job, name, group->first + member, step), matrix);
}

/* Write Cov(x_k) and Cov(x_k, x_(k-1)) given all data, as wanted, and take `posterior` back to the step before. */
INLINE void smooth_covariances(int n, const Job *job, const Group *group, ptrdiff_t step, int count,
                               const StepRecord *previous, const StepRecord *record, Posterior posterior) {
    Matrix on_states, J, result;
    double earlier[3 * MAX_STATES * MAX_STATES], variances[3 * MAX_STATES];
    copy(n, variances, posterior + n * n);
    for (int s = 0; s < n; s++) to_states(n, record->factors, posterior + s * n, on_states + s * n);
    if (wants(job, SMOOTHED_COVARIANCES)) {
        covariance_of(n, on_states, variances, result);
        write_for_members(n, job, group, SMOOTHED_COVARIANCES, step, result);
    }
    if (!step) return;

    for (int i = count - 1; i >= 0; i--) {
        UpdateRecord update = update_record(n, group->members, record, i);
        for (int s = 0; s < n; s++) loadings_before_update(n, &update, posterior + s * n);
    }
    /* The previous posterior has the n sources of this one, carried by J, and the 2 n sources of the residual. */
    regress_on_prediction(n, record, J, earlier + n * n);
    copy(2 * n, variances + n, record->variances);
    set_zero(n * n, earlier);
    for (int s = 0; s < n; s++)
        for (int j = 0; j < n; j++) add_scaled(n, earlier + s * n, posterior[s * n + j], J + j * n);

    if (wants(job, LAG_ONE_COVARIANCES)) {
        Matrix on_earlier_states;
        for (int s = 0; s < n; s++) to_states(n, previous->factors, earlier + s * n, on_earlier_states + s * n);
        cross_covariance(n, on_states, variances, on_earlier_states, result);
        write_for_members(n, job, group, LAG_ONE_COVARIANCES, step, result);
    }
    orthogonalize(n, 3 * n, earlier, variances, posterior);
}
