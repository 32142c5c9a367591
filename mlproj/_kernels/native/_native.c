/* The innermost row loops. This file checks the arguments and picks a variant; the headers
 * hold the arithmetic. The NumPy kernels in ../gaussian, ../discrete and ../linear are the reference. */
#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "These loops rely on exact rounding, NaN and infinity, which fast math gives up."
#endif
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef Py_ssize_t Index;

/* A matrix of floats or doubles, with any strides. */
typedef struct {
    const char *data;
    Index rows, columns, row_stride, column_stride;
    int is_float;
} Matrix;

/* Optional arrays are NULL when a call omits them. */
typedef struct {
    Matrix X;
    Index k;
    int diagonal;
    const double *weights, *centre, *coefficients, *means, *factors, *peaks, *student_peaks;
    const double *student_ratios, *inverse_units, *cell_corrections, *precisions;
    const int32_t *labels, *owners;
    double level, share, dof, *totals, *moments, *joint, *densities, *counts, *others;
} Gaussians;

/* `coefficients` and `sums` are k by one more than the columns of X. */
typedef struct {
    Matrix X;
    Index k;
    const double *coefficients, *weights;
    double *sums, *inertia;
} Lloyd;

/* X holds level numbers. Column j's levels are rows starts[j] to starts[j + 1] of `table`, which
 * has k columns. `values` is k by the rows of X. */
typedef struct {
    Matrix X;
    Index k;
    int is_sum;
    const int32_t *starts;
    double *table, *values;
} Levels;

typedef struct {
    Matrix X;
    Index n_scores, n_means, n_subsets;
    const double *shift, *parameters, *weights, *member_weights;
    const int32_t *labels, *members;
    double *values, *sums, *hessian;
} Logistic;

typedef struct {
    Matrix X;
    const double *origin, *weights;
    double *sums;
} Scan;

/* Each returns zero if it ran out of memory. `gaussians` returns SINGULAR if the precision matrix of
 * some row's missing cells is not positive definite. */
enum { SINGULAR = -1 };
typedef struct {
    const char *name;
    int (*gaussians)(const Gaussians *);
    int (*logistic)(const Logistic *);
    int (*scan)(const Scan *);
    int (*levels)(const Levels *);
    int (*lloyd)(const Lloyd *);
} Variant;

#include "_native_matrices.h"

#define LANES 2
#define OWN(name) name##_portable
#define TARGET
#include "_native_loops.h"

#if defined(__x86_64__)
#define LANES 4
#define OWN(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "_native_loops.h"

#define LANES 8
#define OWN(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512dq,fma")))
#include "_native_loops.h"
#endif

/* The variants that this processor can run, the fastest last. */
static Variant variants[3];
static int n_variants;

/* ---- Arguments ---- */

#define MOST_BUFFERS 20
#define ANY (-1)

/* The buffers that a call holds. After a failure, further requests do nothing. */
typedef struct {
    Py_buffer views[MOST_BUFFERS];
    int count, failed;
} Held;

static void *refuse(Held *held, const char *name, const char *problem) {
    if (!held->failed) PyErr_Format(PyExc_ValueError, "%s %s.", name, problem);
    held->failed = 1;
    return NULL;
}

static Py_buffer *hold(Held *held, PyObject *object, int flags) {
    if (held->failed || PyObject_GetBuffer(object, &held->views[held->count], flags | PyBUF_FORMAT)) {
        held->failed = 1;
        return NULL;
    }
    return &held->views[held->count++];
}

static int has_type(const Py_buffer *view, const char *codes, Index size) {
    /* Some libraries spell out the native byte order in the format string. */
    const char order = view->format[0], own = PY_LITTLE_ENDIAN ? '<' : '>';
    const char *format = view->format + (order == '=' || order == '@' || order == own);
    return view->itemsize == size && format[0] && !format[1] && strchr(codes, format[0]);
}

enum { WRITABLE = 1, OPTIONAL = 2, INTEGERS = 4 };

/* Return a contiguous array of `*count` doubles or int32. A count of ANY is filled in. */
static void *array(Held *held, PyObject *object, const char *name, Index *count, int kind) {
    if (object == Py_None) return kind & OPTIONAL ? NULL : refuse(held, name, "is needed");
    Py_buffer *view = hold(held, object, PyBUF_C_CONTIGUOUS | (kind & WRITABLE ? PyBUF_WRITABLE : 0));
    if (!view) return NULL;
    if (!(kind & INTEGERS ? has_type(view, "il", 4) : has_type(view, "d", 8)))
        return refuse(held, name, kind & INTEGERS ? "must be int32" : "must be float64");
    if (view->len && (uintptr_t)view->buf % (uintptr_t)view->itemsize)
        return refuse(held, name, "must be aligned");
    if (*count == ANY) *count = view->len / view->itemsize;
    return *count == view->len / view->itemsize ? view->buf : refuse(held, name, "has the wrong size");
}

#define SIZED(object, count, kind) array(&held, object, #object, &(Index){count}, kind)

static Matrix matrix(Held *held, PyObject *object) {
    Py_buffer *view = hold(held, object, PyBUF_STRIDES);
    if (view && view->ndim == 2 && (has_type(view, "d", 8) || has_type(view, "f", 4)))
        return (Matrix){view->buf,        view->shape[0],   view->shape[1],
                        view->strides[0], view->strides[1], view->itemsize == 4};
    refuse(held, "X", "must be a matrix of float32 or float64");
    return (Matrix){0};
}

static const Variant *variant(Held *held, int number) {
    return 0 <= number && number < n_variants ? &variants[number] : refuse(held, "variant", "is unknown");
}

/* Release the buffers, and return False for a `status` of SINGULAR, or else True. Zero means that
 * memory ran out. */
static PyObject *finish(Held *held, int status) {
    while (held->count) PyBuffer_Release(&held->views[--held->count]);
    if (held->failed) return NULL;
    return status ? PyBool_FromLong(status != SINGULAR) : PyErr_NoMemory();
}

#define RUN(call)                  \
    int done = 0;                  \
    if (!held.failed) {            \
        Py_BEGIN_ALLOW_THREADS     \
        done = call;               \
        Py_END_ALLOW_THREADS       \
    }                              \
    return finish(&held, done)

/* ---- Functions ---- */

static PyObject *gaussians(PyObject *Py_UNUSED(self), PyObject *args) {
    PyObject *X, *weights, *labels, *owners, *centre, *coefficients, *means, *factors, *peaks;
    PyObject *student_peaks, *student_ratios, *inverse_units, *cell_corrections, *precisions;
    PyObject *totals, *moments, *joint, *densities, *counts, *others;
    Gaussians g = {0};
    Held held = {0};
    int number;
    if (!PyArg_ParseTuple(args, "iOOOOddnpdOOOOOOOOOOOOOOOO", &number, &X, &weights, &labels, &owners, &g.level,
                          &g.share, &g.k, &g.diagonal, &g.dof, &centre, &coefficients, &means, &factors,
                          &peaks, &student_peaks, &student_ratios, &inverse_units, &cell_corrections, &precisions,
                          &totals, &moments, &joint, &densities, &counts, &others))
        return NULL;
    const Variant *chosen = variant(&held, number);
    g.X = matrix(&held, X);
    Index n = g.X.rows, d = g.X.columns, k = g.k, width = (d + 1) * (d + 1);
    if (k < 1 || k > 1 << 20 || d > 1 << 15) k = 1, refuse(&held, "The mixture", "has a size out of range");
    g.weights = SIZED(weights, n, OPTIONAL);
    g.labels = SIZED(labels, n, OPTIONAL | INTEGERS);
    g.owners = SIZED(owners, k, OPTIONAL | INTEGERS);
    if (coefficients != Py_None) {
        width = 1 + d + (g.diagonal ? d : d * (d + 1) / 2);
        g.centre = SIZED(centre, d, 0);
        g.coefficients = SIZED(coefficients, k * width, 0);
    } else {
        g.means = SIZED(means, k * d, 0);
        g.peaks = SIZED(peaks, k, 0);
        g.inverse_units = SIZED(inverse_units, k * d, OPTIONAL);
        if (g.inverse_units) {
            g.cell_corrections = SIZED(cell_corrections, k * d, 0);
            g.student_ratios = SIZED(student_ratios, d + 1, student_peaks == Py_None ? OPTIONAL : 0);
            if (!g.diagonal) g.precisions = SIZED(precisions, k * d * d, 0);
        }
        if (g.inverse_units && g.diagonal) width = 1 + 2 * d;
        else g.factors = SIZED(factors, k * d * d, 0);
    }
    g.totals = SIZED(totals, 2, OPTIONAL | WRITABLE);
    g.moments = SIZED(moments, k * width, OPTIONAL | WRITABLE);
    g.joint = SIZED(joint, k * n, OPTIONAL | WRITABLE);
    g.densities = SIZED(densities, n, OPTIONAL | WRITABLE);
    g.student_peaks = SIZED(student_peaks, k, OPTIONAL);
    g.counts = SIZED(counts, k, OPTIONAL | WRITABLE);
    g.others = SIZED(others, k * n, OPTIONAL | WRITABLE);
    RUN(chosen->gaussians(&g));
}

static PyObject *lloyd(PyObject *Py_UNUSED(self), PyObject *args) {
    PyObject *X, *coefficients, *weights, *sums, *inertia;
    Lloyd l = {0};
    Held held = {0};
    int number;
    if (!PyArg_ParseTuple(args, "iOnOOOO", &number, &X, &l.k, &coefficients, &weights, &sums, &inertia)) return NULL;
    const Variant *chosen = variant(&held, number);
    l.X = matrix(&held, X);
    if (l.k < 1 || l.k > 1 << 20) l.k = 1, refuse(&held, "The clustering", "has a size out of range");
    l.coefficients = SIZED(coefficients, l.k * (1 + l.X.columns), 0);
    l.weights = SIZED(weights, l.X.rows, 0);
    l.sums = SIZED(sums, l.k * (1 + l.X.columns), WRITABLE);
    l.inertia = SIZED(inertia, 1, WRITABLE);
    RUN(chosen->lloyd(&l));
}

static PyObject *levels(PyObject *Py_UNUSED(self), PyObject *args) {
    PyObject *X, *starts, *table, *values;
    Levels l = {0};
    Held held = {0};
    int number;
    if (!PyArg_ParseTuple(args, "iOnpOOO", &number, &X, &l.k, &l.is_sum, &starts, &table, &values)) return NULL;
    const Variant *chosen = variant(&held, number);
    l.X = matrix(&held, X);
    if (l.k < 1 || l.k > 1 << 20) l.k = 1, refuse(&held, "The mixture", "has a size out of range");
    l.starts = SIZED(starts, l.X.columns + 1, INTEGERS);
    for (Index j = 0; !held.failed && j <= l.X.columns; j++)
        if (l.starts[j] < (j ? l.starts[j - 1] : 0)) refuse(&held, "starts", "must not fall");
    l.table = SIZED(table, held.failed ? 0 : l.k * l.starts[l.X.columns], l.is_sum ? WRITABLE : 0);
    l.values = SIZED(values, l.k * l.X.rows, l.is_sum ? 0 : WRITABLE);
    RUN(chosen->levels(&l));
}

static PyObject *logistic(PyObject *Py_UNUSED(self), PyObject *args) {
    PyObject *X, *shift, *parameters, *labels, *weights, *member_weights, *members, *values, *sums, *hessian;
    Logistic l = {.n_means = ANY};
    Held held = {0};
    int number;
    if (!PyArg_ParseTuple(args, "iOOnOOOnOOOOO", &number, &X, &shift, &l.n_scores, &parameters, &labels,
                          &weights, &l.n_subsets, &members, &member_weights, &values, &sums, &hessian))
        return NULL;
    const Variant *chosen = variant(&held, number);
    l.X = matrix(&held, X);
    Index n = l.X.rows, width = l.X.columns + 1;
    if (l.n_scores < 1 || l.n_scores > 1 << 20 || l.n_subsets < 0 || l.n_subsets > 1 << 20)
        l.n_scores = l.n_subsets = 1, refuse(&held, "The model", "has a size out of range");
    if (hessian != Py_None && l.n_scores > 1) refuse(&held, "hessian", "needs one score");
    l.shift = SIZED(shift, width - 1, OPTIONAL);
    l.parameters = SIZED(parameters, l.n_scores * width, 0);
    l.labels = SIZED(labels, n, INTEGERS);
    l.weights = SIZED(weights, n, 0);
    l.members = SIZED(members, l.n_subsets * n, INTEGERS | (l.n_subsets ? 0 : OPTIONAL));
    l.member_weights = SIZED(member_weights, n, l.n_subsets ? 0 : OPTIONAL);
    l.values = array(&held, values, "values", &l.n_means, WRITABLE);
    if (l.n_means < 1) l.n_means = 1, refuse(&held, "values", "must not be empty");
    l.sums = SIZED(sums, l.n_means * l.n_scores * width, OPTIONAL | WRITABLE);
    l.hessian = SIZED(hessian, width * width, OPTIONAL | WRITABLE);
    RUN(chosen->logistic(&l));
}

static PyObject *scan(PyObject *Py_UNUSED(self), PyObject *args) {
    PyObject *X, *origin, *weights, *sums;
    Held held = {0};
    int number;
    if (!PyArg_ParseTuple(args, "iOOOO", &number, &X, &origin, &weights, &sums)) return NULL;
    const Variant *chosen = variant(&held, number);
    Scan s = {.X = matrix(&held, X)};
    s.origin = SIZED(origin, s.X.columns, OPTIONAL);
    s.weights = SIZED(weights, s.X.rows, OPTIONAL);
    s.sums = SIZED(sums, 4 * s.X.columns, WRITABLE);
    RUN(chosen->scan(&s));
}

/* Add X' diag(curvature) X move to `sums`, for a CSR matrix with a last column of ones.
 * Return zero if an index is out of range. Gathers gain nothing from wider vectors. */
static int sparse_loop(Index n, Index d, Index n_entries, const double *entries, const int32_t *columns,
                       const int32_t *starts, const double *curvature, const double *move, double *sums) {
    for (Index row = 0; row < n; row++) {
        Index first = starts[row], last = starts[row + 1];
        if (first < 0 || last > n_entries) return 0;
        double score = move[d], other = 0;
        for (Index at = first; at < last; at++) {
            if ((size_t)columns[at] >= (size_t)d) return 0;
            /* Two accumulators alternate, so that no addition waits for the one before. */
            double next = other + entries[at] * move[columns[at]];
            other = score, score = next;
        }
        score = (score + other) * curvature[row];
        for (Index at = first; at < last; at++) sums[columns[at]] += entries[at] * score;
        sums[d] += score;
    }
    return 1;
}

static PyObject *sparse_product(PyObject *Py_UNUSED(self), PyObject *args) {
    PyObject *entries, *columns, *starts, *curvature, *move, *sums;
    Held held = {0};
    Index n = ANY, width = ANY, n_entries = ANY;
    if (!PyArg_ParseTuple(args, "OOOOOO", &entries, &columns, &starts, &curvature, &move, &sums)) return NULL;
    const double *values = array(&held, entries, "entries", &n_entries, 0);
    const double *weights = array(&held, curvature, "curvature", &n, 0);
    const double *vector = array(&held, move, "move", &width, 0);
    if (width < 1) refuse(&held, "move", "must not be empty");
    const int32_t *places = SIZED(columns, n_entries, INTEGERS), *firsts = SIZED(starts, n + 1, INTEGERS);
    double *out = SIZED(sums, width, WRITABLE);
    int in_range = 1;
    if (!held.failed) {
        Py_BEGIN_ALLOW_THREADS
        in_range = sparse_loop(n, width - 1, n_entries, values, places, firsts, weights, vector, out);
        Py_END_ALLOW_THREADS
    }
    if (!in_range) refuse(&held, "X", "has an index out of range");
    return finish(&held, 1);
}

/* The rows of the Gram matrix are filled in strips of this many values, which stay in cache. */
#define STRIP_VALUES 32768

/* Add to the d by d matrix `half` a matrix G with G + G' = X' X, for a CSR matrix X.
 * Return zero if an index is out of range. */
static int gram_loop(Index n, Index d, Index n_entries, const double *restrict entries,
                     const int32_t *restrict columns, const int32_t *starts, double *restrict half) {
    for (Index row = 0; row < n; row++) {
        if (starts[row] < 0 || starts[row + 1] > n_entries) return 0;
        for (Index at = starts[row]; at < starts[row + 1]; at++)
            if ((size_t)columns[at] >= (size_t)d) return 0;
    }
    /* Each strip scans all entries, which pays only while that is less work than the products. */
    Index height = STRIP_VALUES / d + 1, most_strips = n_entries / (n + 1) / 24 + 1;
    if (height * most_strips < d) height = d / most_strips + 1;
    for (Index top = 0; top < d; top += height)
        for (Index row = 0; row < n; row++)
            for (Index at = starts[row], last = starts[row + 1]; at < last; at++) {
                if ((size_t)(columns[at] - top) >= (size_t)height) continue;
                double *out = half + columns[at] * d, value = entries[at];
                out[columns[at]] += value * value / 2;
                if (at + 2 < last && (size_t)(columns[at + 1] - top) < (size_t)height &&
                    (size_t)(columns[at + 2] - top) < (size_t)height) {
                    /* Three entries of one strip, such as a spline's, share the loads of the rest. */
                    double *second = half + columns[at + 1] * d, *third = half + columns[at + 2] * d;
                    double b = entries[at + 1], c = entries[at + 2];
                    out[columns[at + 1]] += value * b, second[columns[at + 1]] += b * b / 2;
                    at += 2;
                    out[columns[at]] += value * c, second[columns[at]] += b * c, third[columns[at]] += c * c / 2;
                    for (Index next = at + 1; next < last; next++) {
                        Index column = columns[next];
                        double other = entries[next];
                        out[column] += value * other, second[column] += b * other, third[column] += c * other;
                    }
                    continue;
                }
                for (Index next = at + 1; next < last; next++) out[columns[next]] += value * entries[next];
            }
    return 1;
}

static PyObject *sparse_gram(PyObject *Py_UNUSED(self), PyObject *args) {
    PyObject *entries, *columns, *starts, *half;
    Held held = {0};
    Index n, d, n_entries = ANY;
    if (!PyArg_ParseTuple(args, "nnOOOO", &n, &d, &entries, &columns, &starts, &half)) return NULL;
    if (n < 0 || n > INT32_MAX || d < 1 || d > 1 << 20) n = d = 1, refuse(&held, "X", "has a size out of range");
    const double *values = array(&held, entries, "entries", &n_entries, 0);
    const int32_t *places = SIZED(columns, n_entries, INTEGERS), *firsts = SIZED(starts, n + 1, INTEGERS);
    double *out = SIZED(half, d * d, WRITABLE);
    int in_range = 1;
    if (!held.failed) {
        Py_BEGIN_ALLOW_THREADS
        in_range = gram_loop(n, d, n_entries, values, places, firsts, out);
        Py_END_ALLOW_THREADS
    }
    if (!in_range) refuse(&held, "X", "has an index out of range");
    return finish(&held, 1);
}

/* Set `definite` to 1 for each matrix that is positive definite after its `shifts` are added to its
 * diagonal, and else to 0. If `inverts`, such a matrix's part of `factors` gets the factor of its
 * inverse. Otherwise `factors` is only working memory. */
static PyObject *factorise(PyObject *Py_UNUSED(self), PyObject *args) {
    PyObject *matrices, *shifts, *factors, *definite;
    Held held = {0};
    Index k = ANY, d;
    int inverts;
    if (!PyArg_ParseTuple(args, "npOOOO", &d, &inverts, &matrices, &shifts, &factors, &definite)) return NULL;
    int32_t *flags = array(&held, definite, "definite", &k, WRITABLE | INTEGERS);
    if (k > 1 << 20 || d < 0 || d > 1 << 15) k = d = 1, refuse(&held, "The stack", "has a size out of range");
    const double *stack = SIZED(matrices, k * d * d, 0), *added = SIZED(shifts, k * d, OPTIONAL);
    double *roots = SIZED(factors, k * d * d, WRITABLE);
    for (Index j = 0; !held.failed && j < k; j++) {
        flags[j] = cholesky(d, stack + j * d * d, added ? added + j * d : NULL, roots + j * d * d);
        if (flags[j] && inverts) invert_root(d, roots + j * d * d);
    }
    return finish(&held, 1);
}

static PyObject *jacobi_sweep(PyObject *Py_UNUSED(self), PyObject *args) {
    PyObject *costs, *rotated, *axes;
    Held held = {0};
    Index k, d;
    double tie_tol;
    if (!PyArg_ParseTuple(args, "nndOOO", &k, &d, &tie_tol, &costs, &rotated, &axes)) return NULL;
    if (k < 1 || k > 1 << 20 || d < 0 || d > 1 << 15) k = d = 1, refuse(&held, "The stack", "has a size out of range");
    const double *weights = SIZED(costs, k * d, 0);
    double *scatters = SIZED(rotated, k * d * d, WRITABLE), *columns = SIZED(axes, d * d, WRITABLE);
    RUN(sweep(k, d, tie_tol, weights, scatters, columns));
}

static PyObject *spline_entries(PyObject *Py_UNUSED(self), PyObject *args) {
    PyObject *intervals, *positions, *outer, *columns, *entries;
    Held held = {0};
    Index n = ANY, n_outer = ANY, offset, slot, count;
    if (!PyArg_ParseTuple(args, "OOOnnnOO", &intervals, &positions, &outer, &offset, &slot, &count, &columns, &entries))
        return NULL;
    const int32_t *codes = array(&held, intervals, "intervals", &n, INTEGERS);
    const double *along = SIZED(positions, n, 0), *ends = array(&held, outer, "outer", &n_outer, 0);
    if (count > 1 << 24 || slot < 0 || slot > count - 3 || offset < 0 || offset > INT32_MAX - 2 - n_outer)
        count = 0, refuse(&held, "The design", "has a size out of range");
    int32_t *places = SIZED(columns, n * count, INTEGERS | WRITABLE);
    double *values = SIZED(entries, n * count, WRITABLE);
    Index row = 0, n_intervals = n_outer / 2;
    if (!held.failed) {
        Py_BEGIN_ALLOW_THREADS
        for (; row < n && codes[row] < n_intervals; row++) {
            Index code = codes[row] < 0 ? 0 : codes[row], at = row * count + slot;
            double first = 0, middle = 0, last = 0;
            if (codes[row] >= 0) {
                /* Outside the interval the squares give way to their tangents. */
                double t = along[row], inside = t < 0 ? 0 : t > 1 ? 1 : t, mirrored = 2 * t - inside;
                first = ends[code] * (1 - inside) * (1 - mirrored);
                last = ends[n_intervals + code] * inside * mirrored;
                middle = 1 - first - last;
            }
            values[at] = first, values[at + 1] = middle, values[at + 2] = last;
            for (int k = 0; k < 3; k++) places[at + k] = (int32_t)(offset + code + k);
        }
        Py_END_ALLOW_THREADS
        if (row < n) refuse(&held, "intervals", "has an index out of range");
    }
    return finish(&held, 1);
}

static PyObject *names(PyObject *Py_UNUSED(self), PyObject *Py_UNUSED(args)) {
    const char *format[] = {"(s)", "(ss)", "(sss)"};
    return Py_BuildValue(format[n_variants - 1], variants[0].name, variants[1].name, variants[2].name);
}

static PyMethodDef methods[] = {
    {"factorise", factorise, METH_VARARGS, "Which matrices are positive definite, and their inverses' factors."},
    {"gaussians", gaussians, METH_VARARGS, "A mixture's log densities, and the E-step's sums."},
    {"jacobi_sweep", jacobi_sweep, METH_VARARGS, "One plane rotation for each pair of common axes."},
    {"levels", levels, METH_VARARGS, "Log probabilities of rows of levels, or each level's total weight."},
    {"lloyd", lloyd, METH_VARARGS, "The sums for one step of k-means."},
    {"logistic", logistic, METH_VARARGS, "Log losses with their gradients, or their Hessian."},
    {"scan", scan, METH_VARARGS, "Each column's weight, sum, sum of squares and missing cells."},
    {"sparse_gram", sparse_gram, METH_VARARGS, "Half of the Gram matrix of sparse rows."},
    {"spline_entries", spline_entries, METH_VARARGS, "The quadratic B-splines of located cells."},
    {"sparse_product", sparse_product, METH_VARARGS, "A Hessian-vector product on sparse rows."},
    {"variants", names, METH_NOARGS, "The variants that this processor can run, the fastest last."},
    {0}};

static struct PyModuleDef module = {.m_base = PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    n_variants = 0;
    variants[n_variants++] = (Variant){"portable", gaussians_portable, logistic_portable, scan_portable, levels_portable, lloyd_portable};
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        variants[n_variants++] = (Variant){"avx2", gaussians_avx2, logistic_avx2, scan_avx2, levels_avx2, lloyd_avx2};
    if (n_variants == 2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        variants[n_variants++] = (Variant){"avx512", gaussians_avx512, logistic_avx512, scan_avx512, levels_avx512, lloyd_avx512};
#endif
    PyObject *created = PyModule_Create(&module);
#ifdef Py_GIL_DISABLED
    /* No call changes the module's state. */
    if (created) PyUnstable_Module_SetGIL(created, Py_MOD_GIL_NOT_USED);
#endif
    return created;
}
