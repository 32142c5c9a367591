/* The loops, included once for each vector width with LANES, OWN and TARGET defined.
 *
 * Rows are taken a tile at a time. A tile is stored features by rows: each feature is a *line* of
 * PARTS vectors. It stays in cache while everything that needs it is computed. Rows past the end
 * of the data are zeros with no weight. */
#define PARTS 8
#define TILE (PARTS * LANES)
#define V OWN(Vector)
#define U OWN(Unaligned)
#define Bits OWN(Bits)
#define Line OWN(Line)
#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(i, count) for (Index i = 0; i < (count); i++)
#define UNROLLED(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < (count); i++)
#define ALL(value) ((double)(value) - (V){0})
#define WHERE(mask, a, b) ((V)(((Bits)(mask) & (Bits)(a)) | (~(Bits)(mask) & (Bits)(b))))

typedef double V __attribute__((vector_size(8 * LANES)));
typedef double U __attribute__((vector_size(8 * LANES), aligned(1), may_alias));
typedef uint64_t Bits __attribute__((vector_size(8 * LANES)));
typedef union {
    V v[PARTS];
    double at[TILE];
} Line;

/* Return zeroed, aligned memory. `*block` is what must be freed. */
static void *OWN(zeros)(void **block, Index bytes) {
    *block = calloc((size_t)bytes + 64, 1);
    return *block ? (char *)*block + (64 - (uintptr_t)*block % 64) : NULL;
}

INLINE double OWN(total)(V x) {
    double total = 0;
    UNROLLED(lane, LANES) total += x[lane];
    return total;
}

/* exp(x) for -708 <= x <= 0: a polynomial on the remainder of x / log 2, times a power of two. */
INLINE V OWN(exp)(V x) {
    V shifted = x * 1.4426950408889634 + 0x1.8p52, power = shifted - 0x1.8p52;
    V r = x - power * 0x1.62e42fee00000p-1 - power * 0x1.a39ef35793c76p-33, square = r * r;
    V even = ALL(1 / 479001600.0), odd = ALL(1 / 6227020800.0);
    even = even * square + 1 / 3628800.0, odd = odd * square + 1 / 39916800.0;
    even = even * square + 1 / 40320.0, odd = odd * square + 1 / 362880.0;
    even = even * square + 1 / 720.0, odd = odd * square + 1 / 5040.0;
    even = even * square + 1 / 24.0, odd = odd * square + 1 / 120.0;
    even = even * square + 1 / 2.0, odd = odd * square + 1 / 6.0;
    return (1 + (r + square * (even + r * odd))) * (V)(((Bits)shifted + 1023) << 52);
}

/* The same for any x <= 0. Subnormal results, which are very slow, become zero. */
INLINE V OWN(tiny_exp)(V x) {
    return WHERE(x < -708, ALL(0), OWN(exp)(WHERE(x < -708, ALL(-708), x)));
}

/* Write x >= 1 as mantissa * 2^power, with the mantissa between sqrt(1/2) and sqrt(2). */
INLINE V OWN(mantissa)(V x, V *power) {
    Bits exponent = ((Bits)x - 0x3fe6a09e667f3bcdULL) >> 52;
    *power = (V)(exponent | (Bits)ALL(0x1p52)) - 0x1p52;
    return (V)((Bits)x - (exponent << 52));
}

/* log(mantissa * 2^power) by the series of 2 atanh(s), given s = (mantissa - 1) / (mantissa + 1). */
INLINE V OWN(log_series)(V s, V power) {
    V square = s * s, series = ALL(2 / 19.0);
    _Pragma("GCC unroll 8") for (int odd = 17; odd > 1; odd -= 2) series = series * square + 2.0 / odd;
    return power * 0.6931471805599453 + (2 * s + s * square * series);
}

/* log(x) for x >= 1. */
INLINE V OWN(log)(V x) {
    V power, mantissa = OWN(mantissa)(x, &power);
    return OWN(log_series)((mantissa - 1) / (mantissa + 1), power) + (x - x);
}

/* log(1 + x) for x >= 0. The last term corrects for the rounding of 1 + x. */
INLINE V OWN(log1p)(V x) { return OWN(log)(1 + x) + WHERE(x < 1, (x - ((1 + x) - 1)) / (1 + x), ALL(0)); }

#define LOAD(type, step)                                                      \
    EACH(j, X->columns) {                                                     \
        const char *column = first + j * X->column_stride;                    \
        double centre = shift ? shift[j] : 0;                                 \
        type cell;                                                            \
        if (count == TILE) {                                                  \
            UNROLLED(part, PARTS) {                                           \
                V cells;                                                      \
                UNROLLED(lane, LANES) {                                       \
                    memcpy(&cell, column + (part * LANES + lane) * (step), sizeof cell); \
                    cells[lane] = cell;                                       \
                }                                                             \
                lines[j].v[part] = cells - centre;                            \
            }                                                                 \
        } else {                                                              \
            memset(&lines[j], 0, sizeof(Line));                               \
            EACH(i, count) memcpy(&cell, column + i * (step), sizeof cell), lines[j].at[i] = cell - centre; \
        }                                                                     \
    }

/* Copy `count` rows, less `shift`, into a line for each column. */
static TARGET void OWN(load)(Line *lines, const Matrix *X, Index start, Index count, const double *shift) {
    const char *first = X->data + start * X->row_stride;
    Index step = X->row_stride, size = X->is_float ? 4 : 8;
    /* The hardware does not prefetch strided reads, so prefetch the next tile here. */
    if (start + 2 * TILE <= X->rows && step == size)
        EACH(j, X->columns) for (Index at = 0; at < TILE * size; at += 64)
            __builtin_prefetch(first + j * X->column_stride + TILE * size + at);
    else if (start + 2 * TILE <= X->rows && X->column_stride == size)
        EACH(i, TILE) for (Index at = 0; at < X->columns * size; at += 64)
            __builtin_prefetch(first + (TILE + i) * step + at);
    if (X->is_float) {
        if (step == 4) LOAD(float, 4) else LOAD(float, step)
    } else {
        if (step == 8) LOAD(double, 8) else LOAD(double, step)
    }
}
#undef LOAD

INLINE void OWN(load_weights)(Line *line, const double *weights, Index start, Index count) {
    if (count == TILE) UNROLLED(part, PARTS) line->v[part] = weights ? ALL(0) + ((const U *)(weights + start))[part] : ALL(1);
    else EACH(i, TILE) line->at[i] = i >= count ? 0 : weights ? weights[start + i] : 1;
}

INLINE void OWN(load_codes)(Line *line, const int32_t *codes, Index count) {
    if (count == TILE) EACH(i, TILE) line->at[i] = codes[i];
    else EACH(i, TILE) line->at[i] = i < count ? codes[i] : 0;
}

/* Call a function of `size` lines, at most four, with that size as a constant. */
#define IN_FOURS(function, count, ...)                               \
    for (Index first = 0; first < (count); first += 4) switch ((count) - first) { \
        case 1: OWN(function)(1, first, __VA_ARGS__); break;         \
        case 2: OWN(function)(2, first, __VA_ARGS__); break;         \
        case 3: OWN(function)(3, first, __VA_ARGS__); break;         \
        default: OWN(function)(4, first, __VA_ARGS__);               \
    }

INLINE void OWN(combine_some)(int size, Index first, Line *out, const double *factors, const Line *terms, Index n_terms) {
    const int wide = size > 2 ? 2 : 4;
    for (int part = 0; part < PARTS; part += wide) {
        V sums[4][4] = {{{0}}};
        EACH(t, n_terms) UNROLLED(j, size) UNROLLED(p, wide)
            sums[j][p] += factors[(first + j) * n_terms + t] * terms[t].v[part + p];
        UNROLLED(j, size) UNROLLED(p, wide) out[first + j].v[part + p] = sums[j][p];
    }
}

/* out = factors @ terms */
static TARGET void OWN(combine)(Line *out, Index n_out, const double *factors, const Line *terms, Index n_terms) {
    IN_FOURS(combine_some, n_out, out, factors, terms, n_terms)
}

INLINE void OWN(gather_some)(int size, Index first, V *sums, const Line *pulls, const Line *terms, Index n_terms, int upper) {
    Index t = upper ? first : 0;
    for (; t + 1 < n_terms; t += 2) {
        V own[4][2];
        UNROLLED(j, size) UNROLLED(u, 2) own[j][u] = sums[(first + j) * n_terms + t + u];
        UNROLLED(p, PARTS) UNROLLED(j, size) UNROLLED(u, 2) own[j][u] += pulls[first + j].v[p] * terms[t + u].v[p];
        UNROLLED(j, size) UNROLLED(u, 2) sums[(first + j) * n_terms + t + u] = own[j][u];
    }
    if (t < n_terms) UNROLLED(j, size) {
        V own = sums[(first + j) * n_terms + t];
        UNROLLED(p, PARTS) own += pulls[first + j].v[p] * terms[t].v[p];
        sums[(first + j) * n_terms + t] = own;
    }
}

/* sums += pulls @ terms.T, with each lane kept apart. If `upper`, the lower triangle may be left out. */
static TARGET void OWN(gather)(V *sums, const Line *pulls, Index n_pulls, const Line *terms, Index n_terms, int upper) {
    IN_FOURS(gather_some, n_pulls, sums, pulls, terms, n_terms, upper)
}

/* ---- Gaussian mixtures ---- */

INLINE void OWN(whiten_some)(int size, Index first, Line *distance, const double *factor, const Line *centred, Index d) {
    for (int part = 0; part < PARTS; part += 2) {
        V z[4][2] = {{{0}}};
        EACH(i, first + size) UNROLLED(j, size) UNROLLED(p, 2) z[j][p] += factor[i * d + first + j] * centred[i].v[part + p];
        UNROLLED(j, size) UNROLLED(p, 2) distance->v[part + p] += z[j][p] * z[j][p];
    }
}

/* Find the log joint densities from each component's own centred rows and triangular factor. */
static TARGET void OWN(centred_joint)(const Gaussians *g, const Line *x, Line *centred, Line *joint) {
    Index d = g->X.columns;
    EACH(j, g->k) {
        Line distance = {{{0}}};
        EACH(i, d) UNROLLED(p, PARTS) centred[i].v[p] = x[i].v[p] - g->means[j * d + i];
        IN_FOURS(whiten_some, d, &distance, g->factors + j * d * d, centred, d)
        UNROLLED(p, PARTS) joint[j].v[p] = g->peaks[j] - distance.v[p] / 2;
    }
}

#define QUEUE 32

/* Add the upper triangle of queue.T @ queue to `products`. Both have `padded` columns. */
static TARGET void OWN(flush)(double *products, const double *queue, Index count, Index width, Index padded) {
    for (Index i = 0; i < width; i += 4)
        for (Index a = i / (2 * LANES) * 2 * LANES; a < width; a += 2 * LANES) {
            V sums[4][2] = {{{0}}};
            EACH(r, count) UNROLLED(j, 4) UNROLLED(p, 2)
                sums[j][p] += queue[r * padded + i + j] * ((const U *)(queue + r * padded + a))[p];
            UNROLLED(j, 4) UNROLLED(p, 2) ((U *)(products + (i + j) * padded + a))[p] += sums[j][p];
        }
}

/* Queue the rows that matter to a component, as sqrt(responsibility) * [x - mean, 1]. In many
 * dimensions most rows matter to one component only. `largest` is the component's largest
 * responsibility so far. `mean` is NULL if x is centred already. */
static TARGET void OWN(enqueue)(double *products, double *queue, Index *length, double *largest, const Line *shares,
                                const Line *x, const double *mean, Index d, Index padded) {
    EACH(r, TILE) *largest = shares->at[r] > *largest ? shares->at[r] : *largest;
    EACH(r, TILE) if (shares->at[r] > 1e-32 * *largest) {
        double root = sqrt(shares->at[r]), *row = queue + *length * padded;
        if (mean) EACH(i, d) row[i] = root * (x[i].at[r] - mean[i]);
        else EACH(i, d) row[i] = root * x[i].at[r];
        row[d] = root;
        if (++*length == QUEUE) OWN(flush)(products, queue, QUEUE, d + 1, padded), *length = 0;
    }
}

static TARGET void OWN(expand)(Line *terms, Index d, int diagonal) {
    Line *x = terms + 1, *next = x + d;
    EACH(i, d) for (Index j = i; j < (diagonal ? i + 1 : d); j++, next++)
        UNROLLED(p, PARTS) next->v[p] = x[i].v[p] * x[j].v[p];
}

/* Turn log joint densities into densities relative to each row's largest. */
static TARGET void OWN(exponentiate)(Line *joint, Index k, Line *totals, Line *densities) {
    Line top = joint[0];
    EACH(j, k) UNROLLED(p, PARTS) top.v[p] = WHERE(joint[j].v[p] > top.v[p], joint[j].v[p], top.v[p]);
    memset(totals, 0, sizeof(Line));
    EACH(j, k) UNROLLED(p, PARTS) {
        V relative = joint[j].v[p] - top.v[p];
        totals->v[p] += joint[j].v[p] = OWN(exp)(WHERE(relative < -300, ALL(-300), relative));
    }
    UNROLLED(p, PARTS) densities->v[p] = top.v[p] + OWN(log)(totals->v[p]);
}

/* Turn -distance / 2 into the log joint density of Student's t. `scales` gets the weight that the
 * row has in the component's mean and scatter, (dof + observed cells) / (dof + distance). */
static TARGET void OWN(student)(const Gaussians *g, const Line *observed, Line *joint, Line *scales) {
    const double factor = -2 / g->dof;
    V exponent[PARTS];
    UNROLLED(p, PARTS) exponent[p] = (g->dof + observed->v[p]) / 2;
    EACH(j, g->k) {
        V s[PARTS], power[PARTS], base[PARTS];
        /* One division serves the weight and log(1 + x), and is done well before it is needed. */
        UNROLLED(p, PARTS) {
            V x = WHERE(joint[j].v[p] > 0, ALL(0), joint[j].v[p] * factor), mantissa = OWN(mantissa)(1 + x, power + p);
            V both = 1 / ((1 + x) * (mantissa + 1)), weight = -exponent[p] * factor * (both * (mantissa + 1));
            s[p] = (mantissa - 1) * (1 + x) * both;
            scales[j].v[p] = weight;
            /* This corrects for the rounding of 1 + x, which a large dof would magnify. */
            base[p] = g->student_peaks[j] + (x - ((1 + x) - 1)) * weight * (1 / factor);
        }
        UNROLLED(p, PARTS) joint[j].v[p] = base[p] - exponent[p] * OWN(log_series)(s[p], power[p]);
    }
}

#include "_native_missing.h"

static TARGET int OWN(gaussians)(const Gaussians *g) {
    const Index n = g->X.rows, d = g->X.columns, k = g->k, quadratic = g->coefficients != NULL;
    const Index n_terms = 1 + d + (quadratic && !g->diagonal ? d * (d + 1) / 2 : d);
    const Index padded = (d + 2 * LANES) / (2 * LANES) * 2 * LANES;
    const int has_gaps = g->inverse_units != NULL, by_lanes = quadratic || (has_gaps && g->diagonal);
    const Index each = !g->moments ? 0 : by_lanes ? n_terms * LANES : (padded + QUEUE) * padded;
    void *block, *gaps_block = NULL;
    Gaps gaps = {0};
    Line *terms = OWN(zeros)(&block, (n_terms + 2 * k) * (Index)sizeof(Line) + k * (LANES + each + 2) * 8);
    if (!terms || (has_gaps && !OWN(allocate_gaps)(&gaps, &gaps_block, k, d, g->diagonal))) return free(block), 0;
    Line *x = terms + 1, *joint = terms + n_terms, *scales = joint + k, weights, totals, densities, labels, observed;
    V *counts = (V *)(scales + k);
    double *sums = (double *)(counts + k), *largest = sums + k * each;
    Index *lengths = (Index *)(largest + k);
    V likelihood = {0}, weight = {0};
    UNROLLED(p, PARTS) terms->v[p] = ALL(1), observed.v[p] = ALL(d);

    for (Index start = 0; start < n; start += TILE) {
        Index count = n - start < TILE ? n - start : TILE;
        OWN(load)(x, &g->X, start, count, g->centre);
        if (quadratic) OWN(expand)(terms, d, g->diagonal), OWN(combine)(joint, k, g->coefficients, terms, n_terms);
        else if (!has_gaps) OWN(centred_joint)(g, x, x + d, joint);
        else OWN(find_gaps)(&gaps, x, d, g->diagonal, &observed), OWN(completed_joint)(g, &gaps, x, &observed, joint);
        if (g->student_peaks) OWN(student)(g, &observed, joint, scales);
        if (has_gaps) EACH(j, k) UNROLLED(p, PARTS) joint[j].v[p] += gaps.corrections[j].v[p];
        if (g->others) EACH(j, k) {
            OWN(load_weights)(&totals, g->others + j * n, start, count);
            UNROLLED(p, PARTS) joint[j].v[p] += totals.v[p];
        }
        if (g->labels) {
            OWN(load_codes)(&labels, g->labels + start, count);
            EACH(j, k) {
                double owner = (double)(g->owners ? g->owners[j] : j);
                UNROLLED(p, PARTS)
                    joint[j].v[p] = WHERE((labels.v[p] < 0) | (labels.v[p] == owner), joint[j].v[p], ALL(-INFINITY));
            }
        }
        if (g->joint) EACH(j, k) memcpy(g->joint + j * n + start, &joint[j], (size_t)count * 8);
        if (!g->totals && !g->densities && !g->moments) continue;
        OWN(exponentiate)(joint, k, &totals, &densities);
        if (g->densities) memcpy(g->densities + start, &densities, (size_t)count * 8);
        OWN(load_weights)(&weights, g->weights, start, count);
        UNROLLED(p, PARTS) {
            V kept = weights.v[p], own = densities.v[p];
            kept = WHERE(own < g->level, ALL(0), WHERE(own == g->level, kept * g->share, kept));
            likelihood += WHERE(kept > 0, kept * own, ALL(0));
            weight += kept;
            totals.v[p] = WHERE(kept > 0, kept / totals.v[p], ALL(0));
        }
        if (!g->moments) continue;
        EACH(j, k) UNROLLED(p, PARTS) joint[j].v[p] *= totals.v[p];
        if (g->others) EACH(j, k) memcpy(g->others + j * n + start, &joint[j], (size_t)count * 8);
        if (g->student_peaks) EACH(j, k) UNROLLED(p, PARTS) counts[j] += joint[j].v[p], scales[j].v[p] *= joint[j].v[p];
        const Line *pulls = g->student_peaks ? scales : joint;
        if (quadratic) OWN(gather)((V *)sums, pulls, k, terms, n_terms, 0);
        else if (by_lanes) EACH(j, k) OWN(add_diagonal_moments)(g, &gaps, x, j, (V *)(sums + j * each), joint + j, pulls + j);
        else EACH(j, k) {
            double *own = sums + j * each;
            OWN(enqueue)(own, own + padded * padded, lengths + j, largest + j, pulls + j, has_gaps ? gaps.residuals + j * d : x,
                         has_gaps ? NULL : g->means + j * d, d, padded);
            if (has_gaps) OWN(add_covariances)(&gaps, own, joint + j, g->precisions + j * d * d, d, padded);
        }
    }

    if (g->totals) g->totals[0] = OWN(total)(likelihood), g->totals[1] = OWN(total)(weight);
    if (g->counts) EACH(j, k) g->counts[j] = OWN(total)(counts[j]);
    if (g->moments && by_lanes) EACH(i, k * n_terms) g->moments[i] = OWN(total)(((V *)sums)[i]);
    if (g->moments && !by_lanes) EACH(j, k) {
        double *own = sums + j * each, *out = g->moments + j * (d + 1) * (d + 1);
        OWN(flush)(own, own + padded * padded, lengths[j], d + 1, padded);
        EACH(i, d + 1) EACH(a, i + 1) out[i * (d + 1) + a] = out[a * (d + 1) + i] = own[a * padded + i];
    }
    free(block), free(gaps_block);
    return gaps.is_singular ? SINGULAR : 1;
}

/* One step of Lloyd's k-means. A row's squared distance from a centre, less its own squared length,
 * is `coefficients` times [1, x]. Tied centres share the row. */
static TARGET int OWN(lloyd)(const Lloyd *l) {
    const Index n = l->X.rows, d = l->X.columns, k = l->k;
    void *block;
    Line *terms = OWN(zeros)(&block, (1 + d + k) * (Index)sizeof(Line) + k * (1 + d) * (Index)sizeof(V)), weights;
    if (!terms) return 0;
    Line *x = terms + 1, *scores = x + d;
    V *sums = (V *)(scores + k), inertia = {0};
    UNROLLED(p, PARTS) terms->v[p] = ALL(1);
    for (Index start = 0; start < n; start += TILE) {
        Index count = n - start < TILE ? n - start : TILE;
        OWN(load)(x, &l->X, start, count, NULL);
        OWN(load_weights)(&weights, l->weights, start, count);
        OWN(combine)(scores, k, l->coefficients, terms, 1 + d);
        EACH(p, PARTS) {
            V least = scores->v[p], ties = {0}, length = {0};
            EACH(j, k) least = WHERE(scores[j].v[p] < least, scores[j].v[p], least);
            EACH(j, k) ties += scores[j].v[p] = WHERE(scores[j].v[p] == least, ALL(1), ALL(0));
            const V share = weights.v[p] / ties;
            EACH(j, k) scores[j].v[p] *= share;
            EACH(i, d) length += x[i].v[p] * x[i].v[p];
            inertia += weights.v[p] * WHERE(least + length > 0, least + length, ALL(0));
        }
        OWN(gather)(sums, scores, k, terms, 1 + d, 0);
    }
    *l->inertia = OWN(total)(inertia);
    EACH(i, k * (1 + d)) l->sums[i] = OWN(total)(sums[i]);
    free(block);
    return 1;
}

/* ---- Categorical columns ---- */

/* Add each row's entries of the table to its values or, if `is_sum`, set the table to the sums of
 * the values of each level's rows. Here the components lie along the lanes. A cell that is not one
 * of its column's levels, such as NaN, goes to a spare last row of the table. */
static TARGET int OWN(levels)(const Levels *l) {
    const Index n = l->X.rows, d = l->X.columns, k = l->k, size = l->starts[d], chunks = (k + LANES - 1) / LANES;
    void *block;
    Line *x = OWN(zeros)(&block, d * (Index)sizeof(Line) + chunks * (size + 1) * (Index)sizeof(V) + d * TILE * 4);
    if (!x) return 0;
    V *table = (V *)(x + d);
    int32_t *places = (int32_t *)(table + chunks * (size + 1));
    if (!l->is_sum) EACH(i, size) EACH(j, k) table[j / LANES * (size + 1) + i][j % LANES] = l->table[i * k + j];

    for (Index start = 0; start < n; start += TILE) {
        Index count = n - start < TILE ? n - start : TILE;
        OWN(load)(x, &l->X, start, count, NULL);
        EACH(i, d) {
            double first = l->starts[i], width = l->starts[i + 1] - first;
            UNROLLED(p, PARTS) x[i].v[p] = WHERE((x[i].v[p] >= 0) & (x[i].v[p] < width), x[i].v[p] + first, ALL(size));
            EACH(r, TILE) places[i * TILE + r] = (int32_t)x[i].at[r];
        }
        EACH(chunk, chunks) {
            V rows[TILE] = {{0}}, *own = table + chunk * (size + 1);
            double *values = l->values + chunk * LANES * n + start;
            Index lanes = k - chunk * LANES < LANES ? k - chunk * LANES : LANES;
            if (l->is_sum) {
                EACH(j, lanes) EACH(r, count) rows[r][j] = values[j * n + r];
                EACH(r, count) EACH(i, d) own[places[i * TILE + r]] += rows[r];
                continue;
            }
            for (Index r = 0; r < TILE; r += 8) {
                V sums[8] = {{0}};
                EACH(i, d) UNROLLED(u, 8) sums[u] += own[places[i * TILE + r + u]];
                UNROLLED(u, 8) rows[r + u] = sums[u];
            }
            EACH(j, lanes) EACH(r, count) values[j * n + r] += rows[r][j];
        }
    }
    if (l->is_sum) EACH(i, size) EACH(j, k) l->table[i * k + j] = table[j / LANES * (size + 1) + i][j % LANES];
    free(block);
    return 1;
}

/* ---- Logistic models ---- */

/* Replace scores by the losses' derivatives. Both stay accurate at probabilities near 0 or 1. */
static TARGET void OWN(binary)(Line *scores, const Line *labels, Line *losses, Line *curvature) {
    EACH(p, PARTS) {
        V sign = 1 - 2 * labels->v[p], wrong = scores->v[p] * sign;
        V odds = OWN(tiny_exp)(WHERE(wrong > 0, -wrong, wrong)), share = 1 / (1 + odds);
        losses->v[p] = OWN(log1p)(odds) + WHERE(wrong < 0, ALL(0), wrong);
        scores->v[p] = WHERE(wrong > 0, ALL(1), odds) * sign * share;
        curvature->v[p] = odds * share * share;
    }
}

static TARGET void OWN(multinomial)(Line *scores, Index k, const Line *labels, Line *losses) {
    EACH(p, PARTS) {
        V top = scores->v[p], own = {0}, others = {0}, label = labels->v[p];
        EACH(j, k) {
            top = WHERE(scores[j].v[p] > top, scores[j].v[p], top);
            own = WHERE(label == (double)j, scores[j].v[p], own);
        }
        EACH(j, k) others += scores[j].v[p] = WHERE(label == (double)j, ALL(0), OWN(tiny_exp)(scores[j].v[p] - top));
        V beyond_one = others + (OWN(tiny_exp)(own - top) - 1), share = 1 / (1 + beyond_one);
        losses->v[p] = (top - own) + OWN(log1p)(WHERE(beyond_one < 0, ALL(0), beyond_one));
        EACH(j, k) scores[j].v[p] = WHERE(label == (double)j, -others, scores[j].v[p]) * share;
    }
}

/* The next two read a full tile of contiguous rows in place. Their last vector overlaps the one
 * before it, and `tail` holds the coefficients that only it covers. */
static TARGET void OWN(row_scores)(Line *scores, const char *rows, Index stride, const double *parameters, V tail, Index d) {
    for (Index r = 0; r < TILE; r += 4) {
        V sums[4];
        UNROLLED(i, 4) sums[i] = tail * *(const U *)(rows + (r + i) * stride + (d - LANES) * 8);
        EACH(a, d / LANES) UNROLLED(i, 4) sums[i] += ((const U *)parameters)[a] * ((const U *)(rows + (r + i) * stride))[a];
        UNROLLED(i, 4) scores->at[r + i] = OWN(total)(sums[i]) + parameters[d];
    }
}

INLINE void OWN(row_sums_some)(int size, Index first, V *sums, const Line *pulls, const char *rows, Index stride, Index d) {
    V own[4][2] = {{{0}}};
    Index places[4];
    UNROLLED(j, size) places[j] = 8 * (first + j < d / LANES ? (first + j) * LANES : d - LANES);
    for (Index r = 0; r < TILE; r += 2) UNROLLED(i, 2) {
        /* Prefetch, so that the next tile loads while this one is computed. */
        const char *row = rows + (r + i) * stride;
        UNROLLED(j, size) if (j * LANES % 8 == 0) __builtin_prefetch((const void *)((uintptr_t)row + (uintptr_t)(TILE * stride + places[j])));
        UNROLLED(j, size) own[j][i] += pulls->at[r + i] * *(const U *)(row + places[j]);
    }
    UNROLLED(j, size) sums[first + j] += own[j][0] + own[j][1];
}

static TARGET int OWN(logistic)(const Logistic *l) {
    const Index n = l->X.rows, d = l->X.columns, width = d + 1, k = l->n_scores, m = l->n_means;
    const Index n_pulls = l->hessian && width > m ? width : m * k, chunks = d / LANES + 1;
    const int in_place = !l->X.is_float && l->X.column_stride == 8 && !l->shift && !l->hessian && d >= LANES && k == 1 && m <= 2;
    const Index n_sums = m + m * k * (width + chunks) + (l->hessian ? width * width : 0);
    void *block;
    Line *x = OWN(zeros)(&block, (width + k + m + n_pulls) * (Index)sizeof(Line) + n_sums * (Index)sizeof(V));
    if (!x) return 0;
    Line *slopes = x + width, *weights = slopes + k, *pulls = weights + m, labels, losses, curvature;
    V *values = (V *)(pulls + n_pulls), *sums = values + m, *by_rows = sums + m * k * width;
    V *hessian = by_rows + m * k * chunks, tail = {0};
    UNROLLED(p, PARTS) x[d].v[p] = ALL(1);
    if (in_place) for (Index j = d / LANES * LANES; j < d; j++) tail[j - d + LANES] = l->parameters[j];

    for (Index start = 0; start < n; start += TILE) {
        const Index count = n - start < TILE ? n - start : TILE, stride = l->X.row_stride;
        const char *rows = in_place && count == TILE ? l->X.data + start * stride : NULL;
        if (rows) OWN(row_scores)(slopes, rows, stride, l->parameters, tail, d);
        else OWN(load)(x, &l->X, start, count, l->shift), OWN(combine)(slopes, k, l->parameters, x, width);
        OWN(load_codes)(&labels, l->labels + start, count);
        if (k == 1) OWN(binary)(slopes, &labels, &losses, &curvature);
        else OWN(multinomial)(slopes, k, &labels, &losses);

        OWN(load_weights)(weights, l->weights, start, count);
        memset(weights + 1, 0, (size_t)(m - 1) * sizeof(Line));
        EACH(s, l->n_subsets) EACH(r, count) {
            Index mean = l->members[s * n + start + r];
            if (0 < mean && mean < m) weights[mean].at[r] = l->member_weights[start + r];
        }
        EACH(i, m) UNROLLED(p, PARTS) values[i] += weights[i].v[p] * losses.v[p];
        if (l->sums) {
            EACH(i, m) EACH(j, k) UNROLLED(p, PARTS) pulls[i * k + j].v[p] = weights[i].v[p] * slopes[j].v[p];
            if (!rows) OWN(gather)(sums, pulls, m * k, x, width, 0);
            else EACH(i, m) {
                IN_FOURS(row_sums_some, chunks, by_rows + i * chunks, pulls + i, rows, stride, d)
                UNROLLED(p, PARTS) sums[i * width + d] += pulls[i].v[p];
            }
        }
        if (l->hessian) {
            EACH(j, width) UNROLLED(p, PARTS) pulls[j].v[p] = weights->v[p] * curvature.v[p] * x[j].v[p];
            OWN(gather)(hessian, pulls, width, x, width, 1);
        }
    }

    EACH(i, m) l->values[i] = OWN(total)(values[i]);
    if (l->sums) EACH(i, m * k * width) l->sums[i] = OWN(total)(sums[i]);
    if (l->sums && in_place) EACH(i, m) EACH(j, d)
        l->sums[i * width + j] += by_rows[i * chunks + j / LANES][j / LANES < d / LANES ? j % LANES : j - d + LANES];
    if (l->hessian) EACH(i, width) EACH(j, i + 1)
        l->hessian[i * width + j] = l->hessian[j * width + i] = OWN(total)(hessian[j * width + i]);
    free(block);
    return 1;
}

/* ---- Columns ---- */

static TARGET int OWN(scan)(const Scan *s) {
    const Index n = s->X.rows, d = s->X.columns;
    void *block;
    Line *x = OWN(zeros)(&block, d * (Index)(sizeof(Line) + 4 * sizeof(V))), weights;
    if (!x) return 0;
    V *sums = (V *)(x + d);
    for (Index start = 0; start < n; start += TILE) {
        Index count = n - start < TILE ? n - start : TILE;
        OWN(load)(x, &s->X, start, count, s->origin);
        OWN(load_weights)(&weights, s->weights, start, count);
        EACH(j, d) {
            V own[4] = {{0}};
            UNROLLED(p, PARTS) {
                V cell = x[j].v[p], weight = WHERE(cell == cell, weights.v[p], ALL(0));
                own[3] += WHERE(cell == cell, ALL(0), ALL(1));
                cell = WHERE(cell == cell, cell, ALL(0));
                own[0] += weight, own[1] += weight * cell, own[2] += weight * (cell * cell);
            }
            UNROLLED(i, 4) sums[i * d + j] += own[i];
        }
    }
    EACH(i, 4 * d) s->sums[i] = OWN(total)(sums[i]);
    free(block);
    return 1;
}

#undef LANES
#undef OWN
#undef TARGET
