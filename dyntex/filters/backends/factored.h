/* Covariances in factored form, as sums over independent sources of noise.
 *
 * Source s has a variance d_s and a vector of loadings w_s, and the covariance is sum_s d_s w_s w_s'. The loadings are
 * stored one source after another. A recursion on such factors never subtracts one variance from another, so a
 * direction with variance 1e-8 keeps its digits beside one with 1e8, and singular covariances need no special case.
 *
 * The factors of P = U D U' are the case of n sources e whose loadings, the columns of U, are unit upper triangular.
 * `factors` holds those columns and then the variances D. add_scaled(size, y, a, x) computes y += a x.
 */
#include <float.h>

/* A variance below this counts as zero. With a smaller bound, reciprocals overflow and subnormal numbers slow the
 * processor down. With a larger one, states in very small units would lose their variance. */
static const double NEGLIGIBLE_VARIANCE = 1e-280;

/* Elimination leaves a round-off of up to this share of a variance, for each row of the matrix. With a smaller share,
 * round-off passes for noise in a singular matrix. With a larger one, real but small noise is dropped. */
static const double ELIMINATION_ROUND_OFF = 4 * DBL_EPSILON;

INLINE double reciprocal_or_zero(double variance) { return variance < NEGLIGIBLE_VARIANCE ? 0 : 1 / variance; }

/* Find, among order[first..size), the element that has the largest share of its variance left, and swap it to
 * order[first]. The share does not depend on the elements' units. A tie goes to the larger variance. */
static void choose_pivot(int size, int first, const double *rest, const double *original, int *order) {
    int best = first;
    double best_share = 0, best_variance = 0;
    for (int place = first; place < size; place++) {
        int i = order[place];
        double variance = rest[i * size + i], share = variance > 0 ? variance / original[i] : 0;
        if (share > best_share || (share == best_share && variance > best_variance))
            best = place, best_share = share, best_variance = variance;
    }
    int pivot = order[best];
    order[best] = order[first];
    order[first] = pivot;
}

/* Split a positive semidefinite matrix into `size` sources, by the Cholesky method with diagonal pivoting.
 *
 * `rest` (size, size) holds the matrix and is overwritten, and `original` (size) is scratch. Source s has the loading 1
 * on element order[s], and 0 on the elements that come earlier in `order`. The function returns the rank, and the
 * sources from that number on have no variance. */
static int factor_covariance(int size, double *rest, double *original, int *order, double *loadings,
                             double *variances) {
    int rank = 0;
    for (int i = 0; i < size; i++) order[i] = i, original[i] = rest[i * size + i];
    set_zero(size * size, loadings);
    for (int s = 0; s < size; s++) {
        choose_pivot(size, s, rest, original, order);
        int pivot = order[s];
        double *w = loadings + s * size, variance = rest[pivot * size + pivot];
        w[pivot] = 1;
        variances[s] = 0;
        if (variance <= size * ELIMINATION_ROUND_OFF * original[pivot] || variance < NEGLIGIBLE_VARIANCE) continue;
        variances[s] = variance;
        rank = s + 1;
        for (int place = s + 1; place < size; place++) {
            int i = order[place];
            /* Round-off in the given matrix can imply a correlation above one, which is then cut back to one. */
            double left = rest[i * size + i] > 0 ? rest[i * size + i] : 0;
            w[i] = rest[pivot * size + i] / variance;
            if (w[i] * w[i] * variance > left) w[i] = copysign(sqrt(left / variance), w[i]);
        }
        for (int place = s + 1; place < size; place++)
            add_scaled(size, rest + order[place] * size, -variance * w[order[place]], w);
    }
    return rank;
}

/* Reduce `count` sources to n that have the same covariance U D U', with U unit upper triangular.
 *
 * This is Thornton's (1976) modified weighted Gram-Schmidt method. `W` (count, n) holds the loadings on the states.
 * It is overwritten with V, the loadings on the new sources, so that w_s = U v_s. `factors` receives the columns of U
 * and then D. */
INLINE void orthogonalize(int n, int count, double *restrict W, const double *restrict variances,
                          double *restrict factors) {
    UNROLLED for (int j = n - 1; j >= 0; j--) {
        /* The column gets the covariances of the states up to j with what is left of state j. */
        Vector column;
        set_zero(j + 1, column);
        for (int s = 0; s < count; s++) add_scaled(j + 1, column, variances[s] * W[s * n + j], W + s * n);
        double inverse = reciprocal_or_zero(column[j]);
        factors[n * n + j] = column[j] < NEGLIGIBLE_VARIANCE ? 0 : column[j];
        for (int i = 0; i < j; i++) column[i] *= inverse;
        for (int s = 0; s < count; s++) add_scaled(j, W + s * n, -W[s * n + j], column);
        for (int i = 0; i < n; i++) factors[j * n + i] = i < j ? column[i] : i == j;
    }
}

/* Compute x = U e, which takes a vector from the coordinates of the sources to those of the states. */
INLINE void to_states(int n, const double *restrict U, const double *restrict e, double *restrict x) {
    set_zero(n, x);
    for (int j = 0; j < n; j++) add_scaled(j + 1, x, e[j], U + j * n);
}

/* Compute x = U D r. */
INLINE void weighted_to_states(int n, const double *restrict factors, const double *restrict r, double *restrict x) {
    Vector e;
    for (int j = 0; j < n; j++) e[j] = factors[n * n + j] * r[j];
    to_states(n, factors, e, x);
}

/* Compute the (n, n) matrix sum_s variances_s left_s right_s', over n sources. */
INLINE void cross_covariance(int n, const double *left, const double *variances, const double *right,
                             double *restrict result) {
    set_zero(n * n, result);
    for (int s = 0; s < n; s++)
        for (int i = 0; i < n; i++) add_scaled(n, result + i * n, variances[s] * left[s * n + i], right + s * n);
}

/* Compute the covariance of n sources, as an exactly symmetric matrix. */
INLINE void covariance_of(int n, const double *loadings, const double *variances, double *restrict result) {
    cross_covariance(n, loadings, variances, loadings, result);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) result[j * n + i] = result[i * n + j];
}
