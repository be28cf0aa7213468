/* Finding points in a quadrilateral mesh, and evaluating a Q2 function and its gradient there.
 *
 * A located point is its cell and a Place: its reference coordinates and their derivatives. */

#include <math.h>
#include <stdint.h>

typedef struct {
  double xi, eta, xi_x, eta_x, xi_y, eta_y;
} Place;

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

/* Locate points of the unit square in a tensor mesh of nx by ny cells. */
void locate_by_index(int64_t n, const double *x, const double *y, int64_t nx, const double *xs,
                     int64_t ny, const double *ys, int64_t *cells, double *places) {
  for (int64_t p = 0; p < n; p++) {
    int64_t i = interval(xs, nx, x[p]), j = interval(ys, ny, y[p]);
    double xi_x = 1 / (xs[i + 1] - xs[i]), eta_y = 1 / (ys[j + 1] - ys[j]);
    Place at = {(x[p] - xs[i]) * xi_x, (y[p] - ys[j]) * eta_y, xi_x, 0, 0, eta_y};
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

/* The quadratic through (0, u[0]), (1/2, u[1]) and (1, u[2]) at s, and its slope. */
static inline double quadratic(const double *u, double s, double *slope) {
  double curvature = 2 * (u[0] + u[2]) - 4 * u[1];
  double chord = u[2] - u[0] + curvature * (s - 1);
  *slope = chord + curvature * s;
  return u[0] + chord * s;
}

/* Write u, du/dx and du/dy of point p from out[stride * p] on.
 * Row rows[p] of `values` holds the nine nodal values of its cell, with xi running fastest. */
void evaluate(int64_t n, const int64_t *rows, const double *places, const double *values,
              int64_t stride, double *out) {
  for (int64_t p = 0; p < n; p++, out += stride) {
    const Place at = ((const Place *)places)[p];
    double line[3], slope[3], u_eta, unused;
    for (int j = 0; j < 3; j++) line[j] = quadratic(values + 9 * rows[p] + 3 * j, at.xi, slope + j);
    double u_xi = quadratic(slope, at.eta, &unused);
    out[0] = quadratic(line, at.eta, &u_eta);
    out[1] = u_xi * at.xi_x + u_eta * at.eta_x;
    out[2] = u_xi * at.xi_y + u_eta * at.eta_y;
  }
}
