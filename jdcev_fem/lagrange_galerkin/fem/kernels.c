/* The work at the feet: find each point's cell, evaluate functions and their gradients there, and
 * integrate the values against the test functions of the cell that the point came from.
 *
 * The file is compiled once for each combination of these macros that is used:
 *   DIM      the dimension, 1 to 3
 *   DEGREE   the degree of the Lagrange elements
 *   SIMPLEX  1 for triangles and tetrahedra, and 0 for intervals, quadrilaterals and hexahedra
 *   GRID     1 if the cells are the boxes of a tensor grid, so that a cell is found by its index
 *   LANES    how many functions go through each loop side by side, in one vector register
 *
 * A jet is a function's value followed by its DIM derivatives. Points are stored by coordinate, as
 * an array of the shape (DIM, count). The nodes of a box are in tensor order, first axis
 * fastest. */

#include <math.h>
#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) _Pragma("GCC unroll 5") for (int i = 0; i < (count); i++)

#define JET (DIM + 1)
#define LINE (DEGREE + 1)
#define ALONG(axis) ((axis) < DIM ? LINE : 1)
#if SIMPLEX
#define CORNERS (DIM + 1)
#define NODES (LINE * (LINE + 1) * (DIM == 3 ? LINE + 2 : 3) / 6)
#else
#define CORNERS (1 << DIM)
#define NODES (ALONG(0) * ALONG(1) * ALONG(2))
#endif

#if LANES == 1
typedef double Lanes;
#else
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8)));
#endif

/* A point that misses every cell by more than this, in reference units, has fallen into a hole. */
#define FARTHEST_MISS 1e-4
#define MOST_NEWTON_STEPS 30

/* This many points go through each stage of the search together, so the compiler can vectorise. */
#define BLOCK 128

/* A patch is the set of cells, local or fetched from other ranks, in which points are looked for.
 * Grid lines cut the cube into buckets. On a tensor grid
 * a bucket is a cell. Otherwise bucket b lists the cells listed[starts[b]] up to starts[b + 1].
 * For side s of axis a, reach[2a + s] is how many cells the last polynomial is continued past it.
 * A negative reach continues the tangent. */
typedef struct {
  int64_t count[DIM];
  const double *lines[DIM], *reach, *corners, *series;
  const int32_t *starts, *listed, *nodes;
} Patch;

/* A located point: its cell, its reference coordinates xi, and slope[i][j], the derivative of xi_i
 * in x_j. `beyond` is how far the tangent is continued from there. */
typedef struct {
  int64_t cell;
  double xi[DIM], slope[DIM][DIM], beyond[DIM];
} Place;

/* Up to BLOCK points, as the nearest points x of the unit cube, with the interval of each. */
typedef struct {
  double x[DIM][BLOCK], xi[DIM][BLOCK], slope[DIM][BLOCK];
  int32_t interval[DIM][BLOCK];
} Block;

/* Unlike fmax, this is inlined. A call would make the loops keep their sums in memory. */
INLINE double larger(double a, double b) { return a > b ? a : b; }

/* `whole` holds the numbers of buckets and cells, then `nodes`, `starts` and `listed`.
 * `real` holds `reach`, the lines, `series` and `corners`. */
INLINE Patch unpacked(const int32_t *whole, const double *real) {
  Patch patch;
  int64_t buckets = 1;
  patch.reach = real, real += 2 * DIM;
  EACH(a, DIM) {
    patch.count[a] = whole[a], buckets *= whole[a];
    patch.lines[a] = real, real += whole[a] + 1;
  }
  patch.series = real, patch.corners = real + (SIMPLEX ? NODES * NODES : LINE * LINE);
  patch.nodes = whole + DIM + 1, patch.starts = patch.nodes + (int64_t)whole[DIM] * NODES;
  patch.listed = GRID ? 0 : patch.starts + buckets + 1;
  return patch;
}

/* Find the interval of each of these points by a binary search that has no branches. */
static void bisect(const Patch *patch, const double *points, int64_t count, int64_t first,
                   Block *restrict block) {
  const int size = count - first < BLOCK ? count - first : BLOCK;
  EACH(a, DIM) {
    const double *restrict given = points + a * count + first, *restrict lines = patch->lines[a];
    double *restrict x = block->x[a];
    int32_t *restrict low = block->interval[a];
    for (int p = 0; p < size; p++) {
      const double positive = given[p] > 0 ? given[p] : 0;
      x[p] = positive < 1 ? positive : 1, low[p] = 0;
    }
    for (int32_t left = patch->count[a]; left > 1; left -= left / 2) {
      const int32_t half = left / 2;
      for (int p = 0; p < size; p++) low[p] += half & -(lines[low[p] + half] <= x[p]);
    }
    for (int p = 0; p < size * GRID; p++) {
      block->slope[a][p] = 1 / (lines[low[p] + 1] - lines[low[p]]);
      block->xi[a][p] = (x[p] - lines[low[p]]) * block->slope[a][p];
    }
  }
}

#if !GRID
INLINE void invert(double m[DIM][DIM], double inverse[DIM][DIM]) {
#if DIM == 1
  inverse[0][0] = 1 / m[0][0];
#elif DIM == 2
  const double scale = 1 / (m[0][0] * m[1][1] - m[0][1] * m[1][0]);
  EACH(i, 2) EACH(j, 2) inverse[i][j] = (i == j ? scale : -scale) * m[1 - j][1 - i];
#else
  double determinant = 0;
  EACH(i, 3) EACH(j, 3)
    inverse[j][i] = m[(i + 1) % 3][(j + 1) % 3] * m[(i + 2) % 3][(j + 2) % 3] -
                    m[(i + 1) % 3][(j + 2) % 3] * m[(i + 2) % 3][(j + 1) % 3];
  EACH(j, 3) determinant += m[0][j] * inverse[j][0];
  EACH(i, 3) EACH(j, 3) inverse[i][j] /= determinant;
#endif
}

/* Invert a cell's map by Newton's method, and return how far outside the cell x is. */
static double pull_back(const Patch *patch, int64_t cell, const double *x, Place *at) {
  const double *corner = patch->corners + cell * CORNERS * DIM;
  at->cell = cell;
  EACH(a, DIM) at->xi[a] = SIMPLEX ? 0 : 0.5;
  for (int step = 0; step < MOST_NEWTON_STEPS; step++) {
    double gap[DIM], jacobian[DIM][DIM] = {{0}}, moved = 0, miss = -1, sum = 0;
    EACH(i, DIM) gap[i] = x[i] - corner[i];
    for (int c = 1; c < CORNERS; c++) {
      double weight = !SIMPLEX, slope[DIM];
      EACH(j, DIM) slope[j] = SIMPLEX ? j == c - 1 : 1;
      if (!SIMPLEX) EACH(a, DIM) {
        const double factor = c >> a & 1 ? at->xi[a] : 1 - at->xi[a];
        weight *= factor;
        EACH(j, DIM) slope[j] *= j != a ? factor : c >> a & 1 ? 1 : -1;
      }
      EACH(i, DIM) {
        const double edge = corner[c * DIM + i] - corner[i];
        gap[i] -= weight * edge;
        EACH(j, DIM) jacobian[i][j] += slope[j] * edge;
      }
    }
    invert(jacobian, at->slope);
    EACH(i, DIM) {
      double change = 0;
      EACH(j, DIM) change += at->slope[i][j] * gap[j];
      at->xi[i] += change, moved += fabs(change), sum += at->xi[i];
      miss = larger(miss, fabs(at->xi[i] - 0.5) - 0.5);
    }
    if (SIMPLEX) return larger(miss, sum - 1);
    if (moved < 1e-12) return miss;
  }
  return HUGE_VAL;
}

static void search(const Patch *patch, int64_t bucket, const double *x, Place *at) {
  int64_t best = at->cell;
  double least = pull_back(patch, best, x, at);
  for (int32_t k = patch->starts[bucket]; k < patch->starts[bucket + 1] && least > 1e-12; k++) {
    const double miss = pull_back(patch, patch->listed[k], x, at);
    if (miss < least) least = miss, best = patch->listed[k];
  }
  if (at->cell != best) pull_back(patch, best, x, at);
  if (least > FARTHEST_MISS) at->xi[0] = NAN;
}
#endif

/* Locate point p, after all those before it. One outside the unit cube starts from the nearest
 * point inside. `at` holds the last point's cell, which is tried first on a mesh that is no grid. */
INLINE void locate(const Patch *patch, const double *points, int64_t count, int64_t p, Block *block,
                   Place *at) {
  const int k = p % BLOCK;
  if (!k) bisect(patch, points, count, p, block);
  double x[DIM];
  int64_t bucket = 0;
  int is_outside = 0;
  EACH(a, DIM) {
    x[a] = block->x[a][k], at->beyond[a] = points[a * count + p] - x[a];
    is_outside |= at->beyond[a] != 0, bucket = bucket * patch->count[a] + block->interval[a][k];
  }
#if GRID
  at->cell = bucket;
  EACH(a, DIM) at->xi[a] = block->xi[a][k], at->slope[a][a] = block->slope[a][k];
#else
  /* A corner of the cube may belong to several cells, whose gradients differ. Moving the point a
   * little way in, in a direction that no edge has, picks the same cell on every partition. */
  double inside[DIM];
  EACH(a, DIM) {
    const double *edge = patch->lines[a] + block->interval[a][k];
    inside[a] = x[a] + ((x[a] == 0) - (x[a] == 1)) * (edge[1] - edge[0]) * 1e-7 * sqrt(2 + a);
  }
  search(patch, bucket, inside, at);
  int is_moved = 0;
  EACH(a, DIM) is_moved |= inside[a] != x[a];
  if (is_moved && !isnan(at->xi[0])) pull_back(patch, at->cell, x, at);
#endif
  if (__builtin_expect(is_outside, 0)) EACH(a, DIM) {
    const double reach = patch->reach[2 * a + (at->beyond[a] > 0)];
    if (reach < 0) continue;
    double cells = 0;
    EACH(i, DIM) if (!GRID || i == a) cells = larger(cells, fabs(at->slope[i][a] * at->beyond[a]));
    EACH(i, DIM) if (!GRID || i == a)
      at->xi[i] += at->slope[i][a] * at->beyond[a] * (cells > reach ? reach / cells : 1);
    at->beyond[a] = 0;
  }
}

/* The value and the derivatives in xi. `series` has the basis functions in powers of xi - 1/2: for
 * a box those of one axis, and for a simplex all of them, with the power as the first index. */
INLINE void reference_jet(const Patch *patch, const Place *at, const Lanes *values, Lanes *jet) {
  const int32_t *node = patch->nodes + at->cell * NODES;
  double value[3][LINE] = {{1}, {1}, {1}}, slope[3][LINE] = {{0}};
  Lanes found[4] = {0};
  EACH(a, DIM) EACH(i, LINE) {
    const double s = at->xi[a] - 0.5;
    if (SIMPLEX) {
      if (i) value[a][i] = value[a][i - 1] * s, slope[a][i] = i * value[a][i - 1];
      continue;
    }
    value[a][i] = patch->series[LINE * DEGREE + i];
    EACH(k, DEGREE) {
      slope[a][i] = k ? slope[a][i] * s + value[a][i] : value[a][i];
      value[a][i] = value[a][i] * s + patch->series[LINE * (DEGREE - 1 - k) + i];
    }
  }
  int n = 0;
  EACH(k, ALONG(2)) {
    Lanes plane[3] = {0};
    EACH(j, ALONG(1) - SIMPLEX * k) {
      Lanes line[2] = {0};
      EACH(i, LINE - SIMPLEX * (j + k)) {
        Lanes factor = {0};
        if (!SIMPLEX) factor = values[node[n]];
        else
          for (int m = 0; m < NODES; m++) factor += patch->series[n * NODES + m] * values[node[m]];
        line[0] += value[0][i] * factor, line[1] += slope[0][i] * factor, n++;
      }
      plane[0] += value[1][j] * line[0], plane[1] += value[1][j] * line[1];
      plane[2] += slope[1][j] * line[0];
    }
    EACH(m, 3) found[m] += value[2][k] * plane[m];
    found[3] += slope[2][k] * plane[0];
  }
  EACH(m, JET) jet[m] = found[m];
}

INLINE void jet_at(const Patch *patch, const Place *at, const Lanes *values, Lanes *jet) {
  Lanes local[JET];
  reference_jet(patch, at, values, local);
  jet[0] = local[0];
  EACH(j, DIM) {
    jet[1 + j] = local[1 + j] * at->slope[j][j];
    if (!GRID) EACH(i, DIM) if (i != j) jet[1 + j] += local[1 + i] * at->slope[i][j];
    jet[0] += at->beyond[j] * jet[1 + j];
  }
}

/* The jets of the functions with these nodal `values`, as an array (JET, count, LANES). */
void evaluate(const int32_t *whole, const double *real, int64_t count, const double *points,
              const double *values, double *jets) {
  const Patch patch = unpacked(whole, real);
  Place at = {0};
  Block block;
  for (int64_t p = 0; p < count; p++) {
    Lanes jet[JET];
    locate(&patch, points, count, p, &block, &at);
    jet_at(&patch, &at, (const Lanes *)values, jet);
    EACH(m, JET) ((Lanes *)jets)[m * count + p] = jet[m];
  }
}

INLINE void transfer_with(int entries, const Patch *patch, const double *feet, const Lanes *values,
                          int64_t cells, int64_t each, const double *tests, const int32_t *kinds,
                          const int32_t *nodes, const int64_t *rows, const double *weights,
                          Lanes *restrict sums) {
  const int64_t count = cells * each;
  const double zero = 0, *row[JET * JET];
  int64_t mask[JET * JET];
  for (int k = 0; k < JET * JET; k++)
    mask[k] = rows[k] < 0 ? 0 : -1, row[k] = rows[k] < 0 ? &zero : weights + rows[k] * count;
  Place at = {0};
  Block block;
  for (int64_t c = 0; c < cells; c++) {
    Lanes sum[NODES] = {0};
    const double *test = tests + kinds[c] * each * JET * NODES;
    for (int64_t p = c * each; p < (c + 1) * each; p++, test += JET * NODES) {
      Lanes jet[JET];
      locate(patch, feet, count, p, &block, &at);
      jet_at(patch, &at, values, jet);
      EACH(a, entries) {
        Lanes g = {0};
        EACH(b, entries) g += row[a * JET + b][p & mask[a * JET + b]] * jet[b];
        _Pragma("GCC unroll 27") for (int i = 0; i < NODES; i++) sum[i] += test[a * NODES + i] * g;
      }
    }
    for (int i = 0; i < NODES; i++) sums[nodes[c * NODES + i]] += sum[i];
  }
}

/* Add to `sums` the integral of jet(test function) . W jet(function at the foot), over `cells` with
 * `each` quadrature points. Entry (a, b) of W is in row rows[a * JET + b] of `weights`, or is zero
 * if that is negative. `tests` is indexed by the kind of cell, the point, the entry of the jet and
 * the node. A scheme that uses values alone skips the gradients. */
void transfer(const int32_t *whole, const double *real, const double *feet, const double *values,
              int64_t cells, int64_t each, const double *tests, const int32_t *kinds,
              const int32_t *nodes, const int64_t *rows, const double *weights, double *sums) {
  const Patch patch = unpacked(whole, real);
  int has_gradients = 0;
  for (int k = 1; k < JET * JET; k++) has_gradients |= rows[k] >= 0;
#define WITH(entries) transfer_with(entries, &patch, feet, (const Lanes *)values, cells, each, \
                                    tests, kinds, nodes, rows, weights, (Lanes *)sums)
  if (has_gradients) WITH(JET);
  else WITH(1);
}
