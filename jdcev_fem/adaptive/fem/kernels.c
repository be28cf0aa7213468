/* The inner loops of tensor_assembly.py and condensation.py. Matrices are stored row by row. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define FOR(i, first, end) for (int64_t i = first; i < (end); i++)
#define SWAP(a, b) do { double kept = a; a = b, b = kept; } while (0)

/* Rows are exchanged only for a pivot below this share of the largest in its column. */
#define GOOD_PIVOT 0.1

/* Rows are padded to a multiple of PANEL entries, so that they hold whole vectors. */
#define PANEL 8
#define PADDED(n) (((n) + PANEL - 1) / PANEL * PANEL)
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double vector __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* C -= A B, on a tile of C that is small enough to stay in registers. */
static inline __attribute__((always_inline)) void subtract_tile(
    int rows, int vectors, int64_t depth, const double *A, int64_t a_row, const double *B, double *C,
    int64_t width) {
  vector c[4][2];
  FOR(i, 0, rows) FOR(j, 0, vectors) c[i][j] = ((vector *)(C + i * width))[j];
  FOR(k, 0, depth) FOR(i, 0, rows) FOR(j, 0, vectors)
    c[i][j] -= A[i * a_row + k] * ((const vector *)(B + k * width))[j];
  FOR(i, 0, rows) FOR(j, 0, vectors) ((vector *)(C + i * width))[j] = c[i][j];
}

/* C -= A B, for C of `rows` by `columns`. Rows are `a_row` apart in A, and `width` in B and C. */
static void subtract_product(int64_t rows, int64_t columns, int64_t depth, const double *A,
                             int64_t a_row, const double *B, double *C, int64_t width) {
  int64_t i = 0, j;
  for (; i + 4 <= rows; i += 4) {
    const double *a = A + i * a_row;
    for (j = 0; j + 2 * LANES <= columns; j += 2 * LANES)
      subtract_tile(4, 2, depth, a, a_row, B + j, C + i * width + j, width);
    if (j < columns) subtract_tile(4, 1, depth, a, a_row, B + j, C + i * width + j, width);
  }
  for (; i < rows; i++)
    for (j = 0; j < columns; j += LANES)
      subtract_tile(1, 1, depth, A + i * a_row, a_row, B + j, C + i * width + j, width);
}

static inline double dot(int64_t n, const double *a, const double *b) {
  double sum = 0;
  FOR(i, 0, n) sum += a[i] * b[i];
  return sum;
}

/* ---- Assembly ----
   `sizes` has the numbers of cells, of nodes a cell and of points a cell, each along x and along z,
   and then the number of fields. `fields` is (time, field, point in x, point in z).
   A place is 0 for the cells, 1 for the lower end of an axis and 2 for the upper one. */

#define READ_SIZES \
  const int64_t nx = sizes[0], nz = sizes[1], px = sizes[2], pz = sizes[3], qx = sizes[4], \
                qz = sizes[5], per_field = nx * qx * nz * qz, per_time = sizes[6] * per_field

/* What turns the reference cell's integral into that of a cell, or 0 if it is not at the place. */
static inline double scale(int64_t place, int64_t derivatives, int64_t cell, int64_t cells,
                           const double *widths) {
  if (place && cell != (place == 1 ? 0 : cells - 1)) return 0;
  double factor = place ? 1 : widths[cell];
  FOR(k, 0, derivatives) factor /= widths[cell];
  return factor;
}

/* The cell matrices (time, cell, i, j). Each of the `terms` is a field and its rules along x and z,
   and they are sorted by the rule along x. Rule 4 place + 2 a + b has a derivatives of the test
   function and b of the trial function. `along_x` is (i j, rule, point), and `along_z` is
   (rule, point, i j) with padded rows. `matrices` has PANEL spare entries at its end. */
void cell_matrices(int64_t times, const int64_t *sizes, const double *hx, const double *hz,
                   int64_t count, const int64_t *terms, const double *factors,
                   const double *along_x, const double *along_z, const double *fields,
                   double *matrices) {
  READ_SIZES;
  const int64_t n = px * pz, width = PADDED(pz * pz);
  double values[qx * qz], over_z[qx * width], over_both[px * px * width + PANEL];
  FOR(t, 0, times) FOR(cx, 0, nx) FOR(cz, 0, nz) {
    int is_pending = 0;
    memset(over_both, 0, sizeof over_both);
    FOR(k, 0, count) {
      const int64_t *term = terms + 3 * k, x = term[1], z = term[2];
      const double *field = fields + t * per_time + term[0] * per_field + (cx * qx * nz + cz) * qz;
      double factor = factors[k] * scale(x / 4, x / 2 % 2 + x % 2, cx, nx, hx) *
                      scale(z / 4, z / 2 % 2 + z % 2, cz, nz, hz);
      double size = 0;
      if (factor) FOR(a, 0, qx) FOR(b, 0, qz)
        size += fabs(values[a * qz + b] = factor * field[a * nz * qz + b]);
      if (size) {
        if (!is_pending++) memset(over_z, 0, sizeof over_z);
        subtract_product(qx, width, qz, values, qz, along_z + z * qz * width, over_z, width);
      }
      if (is_pending && (k + 1 == count || term[4] != x)) { /* The two minus signs cancel. */
        subtract_product(px * px, width, qx, along_x + x * qx, 12 * qx, over_z, over_both, width);
        is_pending = 0;
      }
    }
    double *matrix = matrices + ((t * nx + cx) * nz + cz) * n * n;
    FOR(i, 0, px) FOR(k, 0, pz) FOR(j, 0, px) { /* A copy runs on into what is written next. */
      const double *from = over_both + (i * px + j) * width + k * pz;
      for (int64_t l = 0; l < pz; l += LANES) *(vector *)(matrix + l) = *(vector *)(from + l);
      matrix += pz;
    }
  }
}

/* Adds to the nodal `loads` (time, load, x, z). Each of the `terms` is a field, a load and the
   places along x and z. `along_x` and `along_z` are (place, node, point). */
void add_loads(int64_t times, const int64_t *sizes, const double *hx, const double *hz,
               int64_t count, const int64_t *terms, int64_t kinds, const double *along_x,
               const double *along_z, const double *fields, double *loads) {
  READ_SIZES;
  const int64_t x_size = nx * (px - 1) + 1, z_size = nz * (pz - 1) + 1, line = nz * qz;
  double over_x[line];
  FOR(t, 0, times) FOR(k, 0, count) FOR(cx, 0, nx) {
    const int64_t *term = terms + 4 * k;
    const double *field = fields + t * per_time + term[0] * per_field + cx * qx * line;
    double factor = scale(term[2], 0, cx, nx, hx), size = 0;
    if (factor) FOR(b, 0, qx * line) size += fabs(field[b]);
    if (size) FOR(i, 0, px) {
      double *load = loads + ((t * kinds + term[1]) * x_size + cx * (px - 1) + i) * z_size;
      memset(over_x, 0, sizeof over_x);
      FOR(a, 0, qx) FOR(b, 0, line)
        over_x[b] += along_x[(term[2] * px + i) * qx + a] * field[a * line + b];
      FOR(cz, 0, nz) FOR(j, 0, pz)
        load[cz * (pz - 1) + j] += factor * scale(term[3], 0, cz, nz, hz) *
                                   dot(qz, along_z + (term[3] * pz + j) * qz, over_x + cz * qz);
    }
  }
}

/* Adds the product of the cell matrices with each of the nodal `rows`. `nodes` is (cell, i). */
void add_products(int64_t count, int64_t size, int64_t cells, int64_t n, const int64_t *nodes,
                  const double *matrices, const double *rows, double *products) {
  double local[n];
  FOR(c, 0, cells) FOR(r, 0, count) {
    FOR(i, 0, n) local[i] = rows[r * size + nodes[c * n + i]];
    FOR(i, 0, n) products[r * size + nodes[c * n + i]] += dot(n, matrices + (c * n + i) * n, local);
  }
}

/* ---- Elimination, in the order of fronts.py ----
   A front's block has a row for each node and stage, with the stage running fastest. */

typedef struct {
  int64_t size, count; /* Its unknowns, of which the first `count` are eliminated. */
  int64_t first;       /* Where its entries start in `places`, `targets` and `pivots`. */
  int64_t work;        /* Where its block is, with padded rows, until its parent has been built. */
  int64_t factors;     /* Where it keeps `count` whole rows, then `count` entries of each other. */
  int64_t cell, children[2]; /* Each is -1 if there is none. */
} Front;

static inline int64_t kept_row(const Front *front, int64_t i) {
  const int64_t m = front->count;
  return front->factors + (i < m ? i * front->size : m * front->size + (i - m) * m);
}

/* Gaussian elimination of the first m of n unknowns, with pivots from their own rows. Returns 0 if
   it breaks down. The diagonal is left holding the pivots' reciprocals. */
static int eliminate(double *A, int64_t n, int64_t m, int64_t *pivots) {
  const int64_t width = PADDED(n);
  double panel[PANEL][n]; /* A few columns, transposed so that work on one of them is contiguous. */
  for (int64_t first = 0; first < m; first += PANEL) {
    const int64_t end = first + PANEL < m ? first + PANEL : m, right = first + PANEL;
    FOR(i, first, n) FOR(j, 0, PANEL) panel[j][i] = A[i * width + first + j];
    FOR(k, first, end) {
      double *restrict column = panel[k - first], largest = 0;
      int64_t best = k;
      FOR(i, k, m) if (fabs(column[i]) > largest) largest = fabs(column[best = i]);
      if (!largest) return 0;
      if (fabs(column[k]) >= GOOD_PIVOT * largest) best = k;
      if ((pivots[k] = best) != k) {
        FOR(j, 0, width) SWAP(A[k * width + j], A[best * width + j]);
        FOR(j, 0, PANEL) SWAP(panel[j][k], panel[j][best]);
      }
      const double inverse = column[k] = 1 / column[k];
      FOR(i, k + 1, n) column[i] *= inverse;
      FOR(j, k - first + 1, PANEL) {
        double *restrict other = panel[j], above = other[k];
        FOR(i, k + 1, n) other[i] -= above * column[i];
      }
    }
    FOR(i, first, n) FOR(j, 0, PANEL) A[i * width + first + j] = panel[j][i];
    const double *upper = A + first * width + right;
    FOR(k, first + 1, end)
      subtract_product(1, width - right, k - first, A + k * width + first, width, upper,
                       A + k * width + right, width);
    subtract_product(n - end, width - right, end - first, A + end * width + first, width, upper,
                     A + end * width + right, width);
  }
  return 1;
}

/* The block D (x) M + dt diag(K) of a cell, with its n nodes in the given `order`. There are at
   most PANEL stages, whose K are `apart`, and the block has PANEL spare entries at its end. */
static void cell_block(int64_t n, int64_t stages, const int64_t *order, const double *D,
                       const double *M, double dt, const double *K, int64_t apart, double *block) {
  const int64_t width = PADDED(n * stages);
  FOR(i, 0, n) FOR(s, 0, stages) {
    const double *m = M + order[i] * n, *k = K + s * apart + order[i] * n;
    double *row = block + (i * stages + s) * width;
    double of_M[PANEL] = {0}, of_K[PANEL] = {0};
    FOR(r, 0, stages) of_M[r] = D[s * stages + r];
    of_K[s] = dt;
    FOR(j, width - PANEL, width) row[j] = 0;
    /* Each store runs on with zeros, into entries that are written later or are padding. */
    FOR(j, 0, n) FOR(v, 0, (stages + LANES - 1) / LANES)
      ((vector *)(row + j * stages))[v] =
          m[order[j]] * ((vector *)of_M)[v] + k[order[j]] * ((vector *)of_K)[v];
  }
}

/* Builds and factorises each front of the `table`. `targets` says where the unknowns that a front
   leaves are in its parent, and `orders` is (cell, node). */
void factorise(int64_t count, const int64_t *table, const int64_t *targets, const int64_t *orders,
               double *work, double *factors, int64_t *pivots, int64_t *is_singular, int64_t cells,
               int64_t n, int64_t stages, const double *D, const double *M, double dt,
               const double *K) {
  const Front *fronts = (const Front *)table;
  for (const Front *front = fronts; front < fronts + count; front++) {
    const int64_t size = front->size, m = front->count, width = PADDED(size), c = front->cell;
    double *block = work + front->work;
    if (c < 0) memset(block, 0, size * width * sizeof(double));
    else cell_block(n, stages, orders + c * n, D, M + c * n * n, dt, K + c * n * n, cells * n * n, block);
    FOR(k, 0, 2) if (front->children[k] >= 0) {
      const Front child = fronts[front->children[k]];
      const int64_t *to = targets + child.first;
      FOR(i, child.count, child.size) {
        const double *restrict from = work + child.work + i * PADDED(child.size);
        double *restrict row = block + to[i] * width;
        FOR(j, child.count, child.size) row[to[j]] += from[j];
      }
    }
    if ((*is_singular = !eliminate(block, size, m, pivots + front->first))) return;
    FOR(i, 0, size)
      memcpy(factors + kept_row(front, i), block + i * width, (i < m ? size : m) * sizeof(double));
  }
}

/* Forward substitution in each of the `rows`. `places` says where a front's unknowns are in one. */
void substitute_forward(int64_t count, const int64_t *table, const int64_t *places,
                        const double *factors, const int64_t *pivots, int64_t height,
                        int64_t length, double *rows) {
  FOR(f, 0, count) {
    const Front *front = (const Front *)table + f;
    const int64_t m = front->count, *at = places + front->first, *pivot = pivots + front->first;
    double y[height][front->size];
    FOR(r, 0, height) {
      FOR(i, 0, front->size) y[r][i] = rows[r * length + at[i]];
      FOR(i, 0, m) SWAP(y[r][i], y[r][pivot[i]]);
    }
    FOR(i, 0, front->size) FOR(r, 0, height)
      rows[r * length + at[i]] = y[r][i] -= dot(i < m ? i : m, factors + kept_row(front, i), y[r]);
  }
}

/* Back substitution, once any unknowns that no front eliminates are in the `rows`. */
void substitute_back(int64_t count, const int64_t *table, const int64_t *places,
                     const double *factors, int64_t height, int64_t length, double *rows) {
  for (int64_t f = count - 1; f >= 0; f--) {
    const Front *front = (const Front *)table + f;
    const int64_t size = front->size, *at = places + front->first;
    double y[height][size];
    FOR(r, 0, height) FOR(i, 0, size) y[r][i] = rows[r * length + at[i]];
    for (int64_t i = front->count - 1; i >= 0; i--) FOR(r, 0, height) {
      const double *row = factors + kept_row(front, i);
      y[r][i] = (y[r][i] - dot(size - i - 1, row + i + 1, y[r] + i + 1)) * row[i];
      rows[r * length + at[i]] = y[r][i];
    }
  }
}
