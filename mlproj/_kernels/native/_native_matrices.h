/* Linear algebra on stacks of small covariance matrices, which EM needs at every step. At these sizes
 * a call to NumPy or LAPACK costs more than its arithmetic. Matrices are stored by rows. */

/* Write the Cholesky factor of `matrix` + diag(`shift`) into the lower triangle of `root`, with its
 * diagonal inverted. Return zero if that sum is not positive definite. `shift` may be NULL. */
static int cholesky(Index d, const double *matrix, const double *shift, double *root) {
    for (Index j = 0; j < d; j++) {
        double *row = root + j * d, pivot = matrix[j * d + j] + (shift ? shift[j] : 0);
        for (Index c = 0; c < j; c++) pivot -= row[c] * row[c];
        if (!(pivot > 0)) return 0;
        row[j] = 1 / sqrt(pivot);
        for (Index i = j + 1; i < d; i++) {
            double entry = matrix[i * d + j];
            for (Index c = 0; c < j; c++) entry -= root[i * d + c] * row[c];
            root[i * d + j] = entry * row[j];
        }
    }
    return 1;
}

/* Replace a result of `cholesky`, L, by the upper triangular inv(L)'. */
static void invert_root(Index d, double *root) {
    for (Index i = 1; i < d; i++) {
        for (Index j = 0; j < i; j++) {
            double entry = 0;
            for (Index c = j; c < i; c++) entry -= root[i * d + c] * root[j * d + c];
            root[j * d + i] = entry * root[i * d + i];
        }
        memset(root + i * d, 0, (size_t)i * sizeof(double));
    }
}

/* Rotate two vectors of `count` entries, each `step` apart, in their plane. */
static void rotate(Index count, Index step, double *first, double *second, double cosine, double sine) {
    for (Index at = 0; at < count * step; at += step) {
        double a = first[at], b = second[at];
        first[at] = cosine * a + sine * b, second[at] = cosine * b - sine * a;
    }
}

/* The compiled form of `jacobi_sweep` in ../gaussian/_common_axes.py, which explains it. `rotated`
 * holds the k scatters in the basis of the columns of `axes`, and both are rotated in place. */
static int sweep(Index k, Index d, double tie_tol, const double *costs, double *rotated, double *axes) {
    for (Index round = 0; round < d; round++)
        for (Index a = 0; a < d; a++) {
            const Index b = (round - a + d) % d;
            if (b <= a) continue;
            double sine = 0, cosine = 0, longest = -1;
            int is_tied = 1;
            for (Index j = 0; j < k; j++) is_tied &= fabs(costs[j * d + b] - costs[j * d + a]) <= tie_tol * costs[j * d + a];
            for (Index j = 0; j < k; j++) {
                const double *own = rotated + j * d * d, gap = own[a * d + a] - own[b * d + b], product = 2 * own[a * d + b];
                if (!is_tied) {
                    const double contrast = costs[j * d + b] - costs[j * d + a];
                    sine += contrast * product, cosine += contrast * gap;
                } else if (costs[j * d + a] * hypot(gap, product) > longest) {
                    longest = costs[j * d + a] * hypot(gap, product), sine = product, cosine = gap;
                }
            }
            const double angle = atan2(sine + 0.0, cosine + 0.0) / 2;
            sine = sin(angle), cosine = cos(angle);
            rotate(d, d, axes + a, axes + b, cosine, sine);
            rotate(k * d, d, rotated + a, rotated + b, cosine, sine);
            for (Index j = 0; j < k; j++) rotate(d, 1, rotated + (j * d + a) * d, rotated + (j * d + b) * d, cosine, sine);
        }
    return 1;
}
