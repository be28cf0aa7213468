/* The loops of a step: find points in a quadrilateral mesh, evaluate functions there, integrate the
 * values against the test functions, and solve.
 *
 * A located point is its cell and a Place: its reference coordinates and their derivatives. Four
 * functions go through each loop side by side, in the Lanes of one vector register. A jet is a
 * function's value and its two derivatives. A cell's nodes are in tensor order, with xi fastest. */

#include <math.h>
#include <stdint.h>

typedef struct {
  double xi, eta, xi_x, eta_x, xi_y, eta_y;
} Place;

typedef double Lanes __attribute__((vector_size(32), aligned(8)));

#define MOST_NODES 5 /* Along a side of a cell. */
#define UNROLLED static inline __attribute__((always_inline))

/* The interval of a partition of [0, 1] that holds x. The first guess is right if it is uniform. */
static int64_t interval(const double *axis, int64_t count, double x) {
  int64_t low = (int64_t)(x * count), high = count;
  if (low >= count) low = count - 1;
  if (axis[low] <= x && x <= axis[low + 1]) return low;
  for (low = 0; high - low > 1;) {
    int64_t middle = (low + high) / 2;
    if (axis[middle] <= x) low = middle;
    else high = middle;
  }
  return low;
}

static double clipped(double x) { return x > 0 ? (x < 1 ? x : 1) : 0; }

/* Locate points, or the nearest ones of the unit square, in a tensor mesh of nx by ny cells. */
void locate_by_index(int64_t n, const double *x, const double *y, int64_t nx, const double *xs,
                     int64_t ny, const double *ys, int64_t *cells, double *places) {
  for (int64_t p = 0; p < n; p++) {
    const double first = clipped(x[p]), second = clipped(y[p]);
    int64_t i = interval(xs, nx, first), j = interval(ys, ny, second);
    double xi_x = 1 / (xs[i + 1] - xs[i]), eta_y = 1 / (ys[j + 1] - ys[j]);
    Place at = {(first - xs[i]) * xi_x, (second - ys[j]) * eta_y, xi_x, 0, 0, eta_y};
    cells[p] = i * ny + j;
    ((Place *)places)[p] = at;
  }
}

/* Invert the bilinear map of each point's given cell by Newton's method.
 * `miss` is how far outside that cell the point is, in reference units: not positive inside. */
void pull_back(int64_t n, const double *x, const double *y, const double *vertices,
               const int64_t *corners, const int64_t *cells, double *places, double *miss) {
  for (int64_t p = 0; p < n; p++) {
    const int64_t *corner = corners + 4 * cells[p];
    const double *a = vertices + 2 * corner[0], *b = vertices + 2 * corner[1],
                 *c = vertices + 2 * corner[2], *d = vertices + 2 * corner[3];
    double twist_x = a[0] - b[0] - c[0] + d[0], twist_y = a[1] - b[1] - c[1] + d[1];
    Place at = {0.5, 0.5, 0, 0, 0, 0};
    miss[p] = HUGE_VAL;
    for (int iteration = 0; iteration < 30; iteration++) {
      double x_xi = b[0] - a[0] + twist_x * at.eta, x_eta = c[0] - a[0] + twist_x * at.xi;
      double y_xi = b[1] - a[1] + twist_y * at.eta, y_eta = c[1] - a[1] + twist_y * at.xi;
      double dx = x[p] - a[0] - x_xi * at.xi - (c[0] - a[0]) * at.eta;
      double dy = y[p] - a[1] - y_xi * at.xi - (c[1] - a[1]) * at.eta;
      double scale = 1 / (x_xi * y_eta - x_eta * y_xi);
      at.xi_x = y_eta * scale, at.xi_y = -x_eta * scale;
      at.eta_x = -y_xi * scale, at.eta_y = x_xi * scale;
      double d_xi = at.xi_x * dx + at.xi_y * dy, d_eta = at.eta_x * dx + at.eta_y * dy;
      at.xi += d_xi, at.eta += d_eta;
      if (fabs(d_xi) + fabs(d_eta) < 1e-12) {
        miss[p] = fmax(fabs(at.xi - 0.5), fabs(at.eta - 0.5)) - 0.5;
        break;
      }
    }
    ((Place *)places)[p] = at;
  }
}

/* The `size` basis functions of one axis at s, and their slopes, by Horner's rule in s - 1/2. */
UNROLLED void basis(int size, const double *series, double s, double *value, double *slope) {
  for (int i = 0; i < size; i++) {
    value[i] = series[size * (size - 1) + i], slope[i] = 0;
    for (int k = size - 2; k >= 0; k--) {
      slope[i] = slope[i] * (s - 0.5) + value[i];
      value[i] = value[i] * (s - 0.5) + series[size * k + i];
    }
  }
}

UNROLLED void jets_of(int size, int64_t n, const double *restrict series, const int64_t *rows,
                      const Place *places, const int64_t *nodes, const Lanes *values,
                      Lanes *restrict jets) {
  for (int64_t p = 0; p < n; p++, jets += 3) {
    const Place at = places[p];
    const int64_t *node = nodes + size * size * rows[p];
    double a[MOST_NODES], da[MOST_NODES], b[MOST_NODES], db[MOST_NODES];
    basis(size, series, at.xi, a, da);
    basis(size, series, at.eta, b, db);
    Lanes u = {0}, u_xi = {0}, u_eta = {0};
    for (int j = 0; j < size; j++) {
      Lanes line = {0}, slope = {0};
      for (int i = 0; i < size; i++) {
        line += a[i] * values[node[size * j + i]];
        slope += da[i] * values[node[size * j + i]];
      }
      u += b[j] * line, u_xi += b[j] * slope, u_eta += db[j] * line;
    }
    jets[0] = u;
    jets[1] = u_xi * at.xi_x + u_eta * at.eta_x;
    jets[2] = u_xi * at.xi_y + u_eta * at.eta_y;
  }
}

/* The jets at n points. Row rows[p] of `nodes` says which `values` are those of point p's cell.
 * A constant size lets the compiler unroll the loops. */
void evaluate(int64_t n, int64_t size, const double *series, const int64_t *rows,
              const double *places, const int64_t *nodes, const double *values, double *jets) {
#define WITH(s) jets_of(s, n, series, rows, (Place *)places, nodes, (Lanes *)values, (Lanes *)jets)
  size == 2 ? WITH(2) : size == 3 ? WITH(3) : size == 4 ? WITH(4) : WITH(5);
#undef WITH
}

UNROLLED void sums_of(int size, int64_t cells, int64_t points, const double *tests,
                      const int64_t *nodes, const double *weights, const Lanes *jets,
                      Lanes *restrict sums) {
  const int count = size * size;
  for (int64_t c = 0; c < cells; c++, nodes += count) {
    Lanes sum[MOST_NODES * MOST_NODES];
    for (int i = 0; i < count; i++) sum[i] = sums[nodes[i]];
    for (int64_t q = 0; q < points; q++, weights += 7, jets += 3) {
      const double *w = weights, *test = tests + 3 * count * q;
      Lanes g0 = w[0] * jets[0] + w[1] * jets[1] + w[2] * jets[2];
      Lanes g1 = w[3] * jets[1] + w[4] * jets[2], g2 = w[5] * jets[1] + w[6] * jets[2];
      for (int i = 0; i < count; i++)
        sum[i] += test[3 * i] * g0 + test[3 * i + 1] * g1 + test[3 * i + 2] * g2;
    }
    for (int i = 0; i < count; i++) sums[nodes[i]] = sum[i];
  }
}

/* Add the integrals of (g0, g1, g2) times the test functions' jets to the `sums` of their nodes.
 * At each of a cell's points, seven `weights` make the g from the jet: three for g0, and two each
 * from the gradient. `tests` is indexed by the point, the node and the entry of the jet. */
void integrate(int64_t size, int64_t cells, int64_t points, const double *tests,
               const int64_t *nodes, const double *weights, const double *jets, double *sums) {
#define WITH(s) sums_of(s, cells, points, tests, nodes, weights, (Lanes *)jets, (Lanes *)sums)
  size == 2 ? WITH(2) : size == 3 ? WITH(3) : size == 4 ? WITH(4) : WITH(5);
#undef WITH
}

/* The rest solves A x = b for four vectors at once. A is in compressed sparse rows: row i has the
 * `entries` from starts[i] to starts[i + 1], in the order of their `columns`. The rows that are not
 * `is_free` count as those of the identity, with no residual. */

/* ILU(0): Gaussian elimination that keeps only the entries in A's pattern. The pivots are stored as
 * their reciprocals, at the places `diagonal`. `place` is scratch of n zeros. */
void factorise(int64_t n, const int32_t *starts, const int32_t *columns, const int32_t *diagonal,
               const double *is_free, const double *entries, double *factors, int32_t *place) {
  for (int64_t i = 0; i < n; i++) {
    for (int32_t k = starts[i]; k < starts[i + 1]; k++) {
      factors[k] = is_free[i] ? entries[k] : k == diagonal[i];
      place[columns[k]] = k + 1;
    }
    for (int32_t k = starts[i]; k < diagonal[i]; k++) {
      const int32_t j = columns[k];
      factors[k] *= factors[diagonal[j]];
      for (int32_t m = diagonal[j] + 1; m < starts[j + 1]; m++)
        if (place[columns[m]]) factors[place[columns[m]] - 1] -= factors[k] * factors[m];
    }
    factors[diagonal[i]] = 1 / factors[diagonal[i]];
    for (int32_t k = starts[i]; k < starts[i + 1]; k++) place[columns[k]] = 0;
  }
}

/* Take the entries from `first` to `end`, times x, off `sum`. Two sums hide an addition's delay. */
UNROLLED void subtract(Lanes *sum, int32_t first, int32_t end, const int32_t *columns,
                       const double *entries, const Lanes *x) {
  Lanes other = {0};
  for (; first + 1 < end; first += 2) {
    *sum -= entries[first] * x[columns[first]];
    other -= entries[first + 1] * x[columns[first + 1]];
  }
  if (first < end) *sum -= entries[first] * x[columns[first]];
  *sum += other;
}

/* The residual b - A x. `squares` gets its squared length in each lane, and then that of x. */
void find_residual(int64_t n, const int32_t *starts, const int32_t *columns, const double *entries,
                   const double *is_free, const double *b, const double *x, double *residual,
                   double *squares) {
  Lanes of_residual = {0}, of_x = {0};
  for (int64_t i = 0; i < n; i++) {
    Lanes sum = ((Lanes *)b)[i], own = ((Lanes *)x)[i];
    subtract(&sum, starts[i], starts[i + 1], columns, entries, (Lanes *)x);
    ((Lanes *)residual)[i] = sum *= is_free[i];
    of_residual += sum * sum, of_x += own * own;
  }
  ((Lanes *)squares)[0] = of_residual, ((Lanes *)squares)[1] = of_x;
}

/* Add (LU)^-1 times the residual to x. Row i of the factors is that of the unknown order[i].
 * `scratch` has the size of x. */
void correct(int64_t n, const int32_t *starts, const int32_t *columns, const int32_t *diagonal,
             const double *factors, const int64_t *order, const double *residual, double *scratch,
             double *x) {
  Lanes *change = (Lanes *)scratch;
  for (int64_t i = 0; i < n; i++) {
    Lanes sum = ((Lanes *)residual)[order[i]];
    subtract(&sum, starts[i], diagonal[i], columns, factors, change);
    change[i] = sum;
  }
  for (int64_t i = n - 1; i >= 0; i--) {
    Lanes sum = change[i];
    /* The unknowns just found come last, so that the row need not wait for them. */
    for (int32_t k = starts[i + 1] - 1; k > diagonal[i]; k--)
      sum -= factors[k] * change[columns[k]];
    ((Lanes *)x)[order[i]] += change[i] = sum * factors[diagonal[i]];
  }
}
