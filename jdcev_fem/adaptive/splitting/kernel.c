/* Split time steps with obstacles, and a smoothed maximum. `stepper.py` explains the scheme.

   Nodal values are stored row by row: a row is one stock price, and holds every rate. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#ifdef __SSE2__
#include <xmmintrin.h>
#endif

#define THETA 0.29289321881345248 /* 1 − √2/2 */
#define BARELY 1e-100 /* A multiplier that only marks its node as being on the obstacle. */
#define BLOCK 8 /* Rows that are solved along z side by side, to hide each one's latency. */
#define EACH_RATE _Pragma("GCC ivdep") for (int64_t i = 0; i < n; i++)

enum { DIFFUSION, RETURN, REACTION, SOURCE, MIXED, DIFFUSION_Z, DRIFT_Z, LOWER, UPPER, SIDES, FIELDS };

/* An array (step, row, width). The width is 1 for a constant along z, 2 for the line
   value + slope·z, and otherwise the number of rates. A stride is 0 if there is one for all. */
typedef struct {
  const double *data;
  int64_t step_stride, row_stride, width;
} Field;

/* One row of a field at every rate. `spare` holds it unless it is stored in full. */
static inline const double *row_of(const Field *field, int64_t step, int64_t row, int64_t n,
                                   const double *restrict z, double *restrict spare) {
  const double *data = field->data + step * field->step_stride + row * field->row_stride;
  if (field->width == n) return data;
  double value = data[0], slope = field->width == 2 ? data[1] : 0;
  EACH_RATE spare[i] = value + slope * z[i];
  return spare;
}

static inline double clipped(double value, double lower, double upper) {
  value = value > upper ? upper : value;
  return value < lower ? lower : value;
}

/* The value at which a node of the row `trigger` can be held: a call's, or else the holder's. */
static inline double held_at(double lower, double upper) {
  return isfinite(upper) ? fmax(upper, lower) : lower;
}

/* The stencils are three planes (left, centre, right) for each derivative: along S they stand for
   S ∂S and S² ∂SS, and along z for ∂z and ∂zz. The rows from `first` up to `top` are unknown, and
   the others take the values of SIDES. In the row `trigger`, a node that stays on its obstacle
   is known too.

   `table` has four numbers for each field: where it starts in `data`, its strides and its width.
   `state` is the planes V and the multiplier, and `work` is five more. All have a row of zeros at
   each end. `work_z` has room for six planes, of one row if the rate's coefficients have one. */
void split_steps(int64_t m, int64_t n, int64_t first, int64_t top, int64_t trigger, int64_t steps,
                 const double *dts, const double *data, const int64_t *table, const double *z,
                 const double *stencil_S, const double *stencil_z, double *state, double *work,
                 double *work_z, int64_t *touched) {
#ifdef __SSE2__
  /* Ahead of a sharp front V decays into subnormal numbers, on which x86 is very slow. */
  unsigned int callers_mode = _MM_GET_FLUSH_ZERO_MODE();
  _MM_SET_FLUSH_ZERO_MODE(_MM_FLUSH_ZERO_ON);
#endif
  Field fields[FIELDS];
  for (int f = 0; f < FIELDS; f++)
    fields[f] = (Field){data + table[4 * f], table[4 * f + 1], table[4 * f + 2], table[4 * f + 3]};
  int64_t plane = (m + 2) * n;
  double *V = state + n, *multiplier = V + plane;
  double *predictor = work + n, *corrector = predictor + plane;
  double *below = corrector + plane, *pivot = below + plane, *above = pivot + plane;
  int64_t z_stride = fields[DIFFUSION_Z].row_stride || fields[DRIFT_Z].row_stride ? n : 0;
  int64_t z_plane = z_stride ? m * n : n;
  double *left = work_z, *centre = left + z_plane, *right = centre + z_plane;
  double *z_below = right + z_plane, *z_pivot = z_below + z_plane, *z_above = z_pivot + z_plane;
  double *spare = calloc(7 * n + 2, sizeof(double)), *slope = spare + 6 * n + 1;
  double *pinned = spare + 5 * n; /* Which nodes of the row `trigger` are known in this step. */
  const double *dz = stencil_z, *dzz = stencil_z + 3 * n;
  int64_t has_touched = 0, has_obstacle = 0;
  for (int f = LOWER; f <= UPPER; f++)
    has_obstacle |= fields[f].step_stride || fields[f].row_stride || isfinite(fields[f].data[0]);
#define ROW(field, row, slot) row_of(fields + field, k, row, n, z, spare + slot * n)

  for (int64_t k = 0; k < steps; k++) {
    double dt = dts[k], per_dt = 1 / dt, h = THETA * dt;

    /* The operator along z, and the LU factors of 1 − θΔt times it. */
    for (int64_t j = z_stride ? first : 0; j < (z_stride ? top : 1); j++) {
      const double *a = ROW(DIFFUSION_Z, j, 0), *b = ROW(DRIFT_Z, j, 1);
      double last = 0;
      for (int64_t i = 0, at = j * n; i < n; i++, at++) {
        left[at] = a[i] * dzz[i] + b[i] * dz[i];
        centre[at] = a[i] * dzz[n + i] + b[i] * dz[n + i];
        right[at] = a[i] * dzz[2 * n + i] + b[i] * dz[2 * n + i];
        z_pivot[at] = 1 / (1 - h * centre[at] - h * left[at] * last);
        z_below[at] = h * left[at] * z_pivot[at];
        z_above[at] = last = h * right[at] * z_pivot[at];
      }
    }

    /* The change of a known row is known, and needs no correction. */
    for (int64_t j = 0; j < m; j = j + 1 < first || j >= top ? j + 1 : top) {
      if (j >= first && j < top) continue;
      const double *side = ROW(SIDES, j > 0, 0), *lo = ROW(LOWER, j, 1), *hi = ROW(UPPER, j, 2);
      EACH_RATE {
        int64_t at = j * n + i;
        predictor[at] = clipped(side[i], lo[i], hi[i]) - V[at];
        corrector[at] = above[at] = multiplier[at] = 0;
      }
    }

    for (int stage = 0; stage < 2; stage++) {
      const double *u = stage ? predictor : V;
      double *x = stage ? corrector : predictor;
      for (int64_t start = first; start < top; start += BLOCK) {
        int64_t end = start + BLOCK < top ? start + BLOCK : top;

        /* The right-hand side, from the whole operator applied to u. */
        for (int64_t j = start; j < end; j++) {
          const double *a = ROW(DIFFUSION, j, 0), *b = ROW(RETURN, j, 1), *l = ROW(REACTION, j, 2);
          const double *mixed = ROW(MIXED, j, 3), *here = u + j * n;
          const double *zl = left + j * z_stride, *zc = centre + j * z_stride;
          const double *zr = right + j * z_stride;
          double p0 = stencil_S[j], p1 = stencil_S[m + j], p2 = stencil_S[2 * m + j];
          double q0 = stencil_S[3 * m + j], q1 = stencil_S[4 * m + j], q2 = stencil_S[5 * m + j];
          double *d = predictor + j * n, *e = corrector + j * n;
          EACH_RATE slope[i] = p0 * here[i - n] + p1 * here[i] + p2 * here[i + n];
#define OPERATOR                                                                                   \
  (a[i] * (q0 * here[i - n] + q1 * here[i] + q2 * here[i + n]) + b[i] * slope[i]                   \
   + (zc[i] - l[i]) * here[i] + zl[i] * here[i - 1] + zr[i] * here[i + 1]                          \
   + mixed[i] * (dz[i] * slope[i - 1] + dz[n + i] * slope[i] + dz[2 * n + i] * slope[i + 1]))
          if (stage) {
            EACH_RATE e[i] += dt / 2 * OPERATOR - here[i];
            if (!has_obstacle) continue;
            const double *lo = ROW(LOWER, j, 0), *hi = ROW(UPPER, j, 1);
            EACH_RATE { /* The predictor already says much about the new multiplier. */
              int64_t at = j * n + i;
              double loose = V[at] + here[i] - dt * multiplier[at];
              double push = clipped(loose, lo[i], hi[i]) - loose;
              e[i] += push - dt * multiplier[at];
              multiplier[at] = push * per_dt;
            }
            if (j == trigger) EACH_RATE e[i] = pinned[i] ? 0 : e[i];
            continue;
          }
          const double *f = ROW(SOURCE, j, 4);
          EACH_RATE d[i] = e[i] = dt * (OPERATOR + f[i] + multiplier[j * n + i]);
          EACH_RATE { /* The LU factors along S. */
            int64_t at = j * n + i;
            double low = h * (a[i] * q0 + b[i] * p0);
            double inverse = 1 / (1 - h * (a[i] * q1 + b[i] * p1 - l[i]) - low * above[at - n]);
            below[at] = low * inverse;
            pivot[at] = inverse;
            above[at] = h * (a[i] * q2 + b[i] * p2) * inverse;
          }
          if (j != trigger) continue;
          const double *lo = ROW(LOWER, j, 0), *hi = ROW(UPPER, j, 1);
          for (int64_t i = 0, at = j * n; i < n; i++, at++) {
            double room = held_at(lo[i], hi[i]) - V[at], rise = d[i] - dt * multiplier[at];
            /* A long step can undershoot to the lower obstacle next door, which hides the rise. */
            int rises = rise > room || multiplier[at - n] > 0;
            pinned[i] = isfinite(hi[i]) ? rises && (room < 0 || multiplier[at] < 0)
                                        : rise < room && (room >= 0 || multiplier[at] > 0);
            if (pinned[i]) d[i] = room, pivot[at] = 1, below[at] = above[at] = 0;
          }
        }

        /* Solve along z, then eliminate along S. */
        for (int64_t i = 0; i < n; i++)
          for (int64_t j = start; j < end; j++)
            x[j * n + i] = x[j * n + i] * z_pivot[j * z_stride + i]
                           + (i ? z_below[j * z_stride + i] * x[j * n + i - 1] : 0);
        for (int64_t i = n - 2; i >= 0; i--)
          for (int64_t j = start; j < end; j++)
            x[j * n + i] += z_above[j * z_stride + i] * x[j * n + i + 1];
        if (trigger >= start && trigger < end) {
          const double *lo = ROW(LOWER, trigger, 0), *hi = ROW(UPPER, trigger, 1);
          for (int64_t i = 0, at = trigger * n; i < n; i++, at++)
            if (pinned[i]) x[at] = stage ? 0 : held_at(lo[i], hi[i]) - V[at];
        }
        for (int64_t j = start; j < end; j++) EACH_RATE {
            int64_t at = j * n + i;
            x[at] = x[at] * pivot[at] + below[at] * x[at - n];
          }
      }
      for (int64_t j = top - 1; j >= first; j--)
        EACH_RATE x[j * n + i] += above[j * n + i] * x[(j + 1) * n + i];
    }

    /* Take the multiplier's push off again, and project on the obstacles. */
    for (int64_t j = 0; j < m; j++) {
      const double *lo = ROW(LOWER, j, 0), *hi = ROW(UPPER, j, 1);
      if (j < first || j >= top) {
        EACH_RATE V[j * n + i] += predictor[j * n + i];
        continue;
      }
      EACH_RATE {
        int64_t at = j * n + i;
        double loose = V[at] + predictor[at] + corrector[at] - dt * multiplier[at];
        V[at] = clipped(loose, lo[i], hi[i]);
        multiplier[at] = (V[at] - loose) * per_dt;
        has_touched |= V[at] != loose;
      }
      if (j != trigger) continue;
      for (int64_t i = 0, at = j * n; i < n; i++, at++)
        if (pinned[i]) {
          V[at] = held_at(lo[i], hi[i]);
          multiplier[at] = isfinite(hi[i]) ? -BARELY : BARELY;
          has_touched = 1;
        }
    }
  }
#ifdef __SSE2__
  _MM_SET_FLUSH_ZERO_MODE(callers_mode);
#endif
  *touched |= has_touched;
  free(spare);
}

/* max(gain, 0), averaged over the nodes near its kink by a kernel with no first or second moment:
   4/3 of the hat of width w, less 1/3 of the hat of width 2w. Here w is the change of `gain` over
   one cell. Without `along_S`, only its change along z counts. */
void smoothed_gain(int64_t m, int64_t n, int64_t along_S, const double *gain, double *smoothed) {
  for (int64_t j = 0; j < m; j++) {
    int inner = along_S && j > 0 && j < m - 1;
    const double *g = gain + j * n, *before = g - inner * n, *after = g + inner * n;
    for (int64_t i = 0; i < n; i++) {
      double by_S = after[i] - before[i], by_z = n > 3 && i > 0 && i < n - 1 ? g[i + 1] - g[i - 1] : 0;
      double squared = (by_S * by_S + by_z * by_z) / 4, value = g[i] > 0 ? g[i] : 0;
      if (g[i] * g[i] < 4 * squared && squared < INFINITY) {
        double w = sqrt(squared), near = fmax(1 - fabs(g[i]) / w, 0), far = 1 - fabs(g[i]) / w / 2;
        value += w * (2 * near * near * near - far * far * far) / 9;
      }
      smoothed[j * n + i] = value;
    }
  }
}
