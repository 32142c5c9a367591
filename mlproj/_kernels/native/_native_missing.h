/* Gaussian mixtures on rows with missing cells: a part of _native_loops.h, and the compiled form of
 * `MissingKernel` in ../gaussian/_missing.py.
 *
 * Let z be a row less a component's mean, in standard deviations, with zeros for its m missing
 * cells M, and let P be the precision matrix in those units. Given the other cells, the missing ones
 * have the covariance inv(P[M, M]) and the mean -inv(P[M, M]) (P z)[M]. So a row costs m^3 more than
 * a complete one, whatever its pattern.
 *
 * Each lane of a vector solves one row's system. One that is smaller than its neighbours' is padded
 * with the identity, which changes none of its bits. Any order of the rows is right, but the loops
 * are fastest if rows are sorted by m and then by pattern. */
#define Gaps OWN(Gaps)
/* The place of entry (a, b), for b <= a, in a lower triangle that is stored by rows. */
#define LOWER(a, b) ((a) * ((a) + 1) / 2 + (b))

/* The missing cells of a tile, and the memory in which they are filled. */
typedef struct {
    /* For each column, 1 where the cell is missing. */
    Line *absent;
    /* For each component: d lines of completed z, and the log density of the observed cells less
     * that of the completed row. */
    Line *residuals, *corrections, *gradients;
    V *factor, *inverse, *solution;
    /* Row r misses the counts[r] columns that are listed from columns + r * d. */
    int32_t *columns;
    Index counts[TILE];
    /* For each vector of rows: the largest count, and whether the vector before has its patterns. */
    Index most[PARTS];
    int repeats[PARTS], is_singular;
} Gaps;

/* Allocate the arrays of `gaps`, and return zero if there is no memory. `*block` must be freed. */
static int OWN(allocate_gaps)(Gaps *gaps, void **block, Index k, Index d, int diagonal) {
    const Index size = diagonal ? 0 : d, n_lines = d + k + (k + 1) * size, triangle = LOWER(size, 0);
    gaps->absent = OWN(zeros)(block, n_lines * (Index)sizeof(Line) + (2 * triangle + size) * (Index)sizeof(V) + TILE * size * 4);
    if (!gaps->absent) return 0;
    gaps->corrections = gaps->absent + d, gaps->gradients = gaps->corrections + k, gaps->residuals = gaps->gradients + size;
    gaps->factor = (V *)(gaps->absent + n_lines), gaps->inverse = gaps->factor + triangle;
    gaps->solution = gaps->inverse + triangle, gaps->columns = (int32_t *)(gaps->solution + size);
    return 1;
}

INLINE int OWN(have_one_pattern)(const Gaps *gaps, Index d, Index row, Index other) {
    if (gaps->counts[row] != gaps->counts[other]) return 0;
    EACH(a, gaps->counts[row]) if (gaps->columns[row * d + a] != gaps->columns[other * d + a]) return 0;
    return 1;
}

/* Find the NaN cells of the tile x. `observed` gets each row's number of other cells. */
static TARGET void OWN(find_gaps)(Gaps *gaps, const Line *x, Index d, int diagonal, Line *observed) {
    UNROLLED(p, PARTS) observed->v[p] = ALL(d);
    EACH(i, d) UNROLLED(p, PARTS) observed->v[p] -= gaps->absent[i].v[p] = WHERE(x[i].v[p] == x[i].v[p], ALL(0), ALL(1));
    if (!diagonal) EACH(p, PARTS) {
        gaps->most[p] = 0, gaps->repeats[p] = p > 0;
        for (Index r = p * LANES; r < (p + 1) * LANES; r++) {
            Index m = 0;
            /* The next column overwrites one that is observed. A branch would often be mispredicted. */
            if (observed->at[r] < (double)d) EACH(i, d) gaps->columns[r * d + m] = (int32_t)i, m += gaps->absent[i].at[r] > 0;
            gaps->counts[r] = m;
            gaps->most[p] = m > gaps->most[p] ? m : gaps->most[p];
            gaps->repeats[p] = gaps->repeats[p] && OWN(have_one_pattern)(gaps, d, r, r - LANES);
        }
    }
}

/* Factor P[M, M] as L D L' for the rows of one vector, and return its log determinant.
 * `gaps->factor` gets L below the diagonal, and 1 / D on it. */
static TARGET V OWN(factor_gaps)(Gaps *gaps, Index part, const double *precision, Index d) {
    const Index most = gaps->most[part];
    V *factor = gaps->factor, log_determinant = {0};
    EACH(lane, LANES) {
        const Index r = part * LANES + lane, m = gaps->counts[r];
        const int32_t *columns = gaps->columns + r * d;
        EACH(a, m) EACH(b, a + 1) factor[LOWER(a, b)][lane] = precision[columns[a] * d + columns[b]];
        for (Index a = m; a < most; a++) EACH(b, a + 1) factor[LOWER(a, b)][lane] = a == b;
    }
    EACH(b, most) {
        V *row = factor + LOWER(b, 0), pivot = row[b];
        EACH(c, b) {
            V scaled = row[c];
            row[c] = scaled * factor[LOWER(c, c)], pivot -= scaled * row[c];
        }
        /* Rows further down hold L D until their own turn. */
        for (Index a = b + 1; a < most; a++) {
            V *lower = factor + LOWER(a, 0), entry = lower[b];
            EACH(c, b) entry -= lower[c] * row[c];
            lower[b] = entry;
        }
        UNROLLED(lane, LANES) gaps->is_singular |= !(pivot[lane] > 0);
        /* A pivot is a standardised cell's conditional precision, so only rounding takes it below 1. */
        pivot = WHERE(pivot > 1, pivot, ALL(1));
        row[b] = 1 / pivot, log_determinant += OWN(log)(pivot);
    }
    return log_determinant;
}

/* Write the conditional means of one vector of rows into z, given `gaps->factor` and the gradients
 * P z. Substitution keeps the completed row's distance accurate when P[M, M] is ill-conditioned,
 * which a product with its inverse would not. */
static TARGET void OWN(fill_gaps)(Gaps *gaps, Index part, Line *z, Index d) {
    const Index most = gaps->most[part];
    const V *factor = gaps->factor;
    V *solution = gaps->solution;
    EACH(a, most) solution[a] = ALL(0);
    for (Index lane = 0, r = part * LANES; lane < LANES; lane++, r++)
        EACH(a, gaps->counts[r]) solution[a][lane] = -gaps->gradients[gaps->columns[r * d + a]].at[r];
    EACH(a, most) {
        V entry = solution[a];
        EACH(b, a) entry -= factor[LOWER(a, b)] * solution[b];
        solution[a] = entry;
    }
    EACH(a, most) solution[a] *= factor[LOWER(a, a)];
    for (Index a = most - 1; a > 0; a--) EACH(b, a) solution[b] -= factor[LOWER(a, b)] * solution[a];
    for (Index lane = 0, r = part * LANES; lane < LANES; lane++, r++)
        EACH(a, gaps->counts[r]) z[gaps->columns[r * d + a]].at[r] = solution[a][lane];
}

/* Set `gaps->inverse` to the inverse of the factored matrices of this size. It grows by a row and a
 * column at a time from the last, by Takahashi's recurrence Z = inv(D) inv(L) + (I - L') Z. */
static TARGET void OWN(invert_gaps)(Gaps *gaps, Index size) {
    const V *factor = gaps->factor;
    V *inverse = gaps->inverse, *column = gaps->solution;
    for (Index b = size - 1; b >= 0; b--) {
        V corner = factor[LOWER(b, b)];
        for (Index a = b + 1; a < size; a++) {
            V entry = inverse[LOWER(a, a)] * factor[LOWER(a, b)];
            for (Index c = b + 1; c < a; c++) {
                entry += inverse[LOWER(a, c)] * factor[LOWER(c, b)];
                column[c] += inverse[LOWER(a, c)] * factor[LOWER(a, b)];
            }
            column[a] = entry;
        }
        for (Index a = b + 1; a < size; a++) inverse[LOWER(a, b)] = -column[a], corner += column[a] * factor[LOWER(a, b)];
        inverse[LOWER(b, b)] = corner;
    }
}

/* One vector of column i of z, for component j. */
INLINE V OWN(standardised)(const Gaussians *g, const Line *x, Index j, Index i, int part) {
    const Index at = j * g->X.columns + i;
    return WHERE(x[i].v[part] == x[i].v[part], (x[i].v[part] - g->means[at]) * g->inverse_units[at], ALL(0));
}

/* Find the log joint densities of the completed rows, and `gaps->corrections`. */
static TARGET void OWN(completed_joint)(const Gaussians *g, Gaps *gaps, const Line *x, const Line *observed, Line *joint) {
    const Index d = g->X.columns;
    Index most = 0;
    EACH(p, PARTS) most = gaps->most[p] > most ? gaps->most[p] : most;
    OWN(combine)(gaps->corrections, g->k, g->cell_corrections, gaps->absent, d);
    if (g->student_peaks) {
        Line ratios;
        EACH(r, TILE) ratios.at[r] = g->student_ratios[(Index)observed->at[r]];
        EACH(j, g->k) UNROLLED(p, PARTS) gaps->corrections[j].v[p] += ratios.v[p];
    }
    EACH(j, g->k) {
        Line distance = {{{0}}};
        if (g->diagonal) EACH(i, d) UNROLLED(p, PARTS) {
            V z = OWN(standardised)(g, x, j, i, p);
            distance.v[p] += z * z;
        } else {
            Line *z = gaps->residuals + j * d;
            V log_determinant = {0};
            EACH(i, d) UNROLLED(p, PARTS) z[i].v[p] = OWN(standardised)(g, x, j, i, p);
            if (most) OWN(combine)(gaps->gradients, d, g->precisions + j * d * d, z, d);
            EACH(p, PARTS) if (gaps->most[p]) {
                if (!gaps->repeats[p]) log_determinant = OWN(factor_gaps)(gaps, p, g->precisions + j * d * d, d);
                OWN(fill_gaps)(gaps, p, z, d);
                gaps->corrections[j].v[p] -= log_determinant / 2;
            }
            IN_FOURS(whiten_some, d, &distance, g->factors + j * d * d, z, d)
        }
        UNROLLED(p, PARTS) joint[j].v[p] = g->peaks[j] - distance.v[p] / 2;
    }
}

/* Add the missing cells' conditional covariances, weighted by `shares`, to the upper triangle of one
 * component's `products`, which has `padded` columns. Factoring again costs little beside the
 * inverse, and saves keeping the factors of every row and component. */
static TARGET void OWN(add_covariances)(Gaps *gaps, double *products, const Line *shares, const double *precision, Index d, Index padded) {
    for (Index p = 0, next; p < PARTS; p = next) {
        V weights = shares->v[p];
        for (next = p + 1; next < PARTS && gaps->repeats[next]; next++) weights += shares->v[next];
        if (!gaps->most[p]) continue;
        OWN(factor_gaps)(gaps, p, precision, d);
        OWN(invert_gaps)(gaps, gaps->most[p]);
        for (Index lane = 0, r = p * LANES; lane < LANES; lane++, r++) {
            const int32_t *columns = gaps->columns + r * d;
            if (lane + 1 < LANES && OWN(have_one_pattern)(gaps, d, r, r + 1)) weights[lane + 1] += weights[lane];
            else EACH(a, gaps->counts[r]) EACH(b, a + 1)
                products[columns[b] * padded + columns[a]] += weights[lane] * gaps->inverse[LOWER(a, b)][lane];
        }
    }
}

/* Add component j's expected [1, z, z^2] to `sums`, for a diagonal model. `pulls` weights the rows,
 * and `shares` the unit variance of each missing cell. They differ only under Student's t. */
static TARGET void OWN(add_diagonal_moments)(const Gaussians *g, const Gaps *gaps, const Line *x, Index j, V *sums, const Line *shares, const Line *pulls) {
    const Index d = g->X.columns;
    UNROLLED(p, PARTS) sums[0] += pulls->v[p];
    EACH(i, d) {
        V first = {0}, second = {0};
        UNROLLED(p, PARTS) {
            V z = OWN(standardised)(g, x, j, i, p), pulled = pulls->v[p] * z;
            first += pulled, second += pulled * z + shares->v[p] * gaps->absent[i].v[p];
        }
        sums[1 + i] += first, sums[1 + d + i] += second;
    }
}
