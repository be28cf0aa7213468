/* The transposes of the two functions of `kernel.c`, with every exercise decision held fixed.

   A name that ends in `_bar` is the derivative of today's value in the quantity of that name. */

#include <string.h>

#include "kernel.c"

/* The products that are returned for each step: the discounted density times V, S ∂V/∂S,
   S² ∂²V/∂S², ∂V/∂z, S ∂²V/∂S∂z, ∂²V/∂z² and 1. */
enum { BY_V, BY_S, BY_SS, BY_Z, BY_SZ, BY_ZZ, BY_ONE, PRODUCTS };

enum { FREE, ON_LOWER, ON_UPPER };

/* Which obstacle `clipped` puts a value on. Where the two cross, the lower one holds. */
static inline int contact(double value, double lower, double upper) {
  return (value > upper ? upper : value) < lower ? ON_LOWER : value > upper ? ON_UPPER : FREE;
}

/* Add a row of derivatives to those in a field, if they are wanted. */
static inline void add_row(const Field *field, double *field_bar, int64_t step, int64_t row,
                           int64_t n, const double *values) {
  if (!field_bar) return;
  double *to = field_bar + step * field->step_stride + row * field->row_stride;
  for (int64_t i = 0; i < n; i++) to[field->width == n ? i : 0] += values[i];
}

/* Three weights applied along S, and along z, to the row that `u` points to. */
#define ALONG_S(w, u) (w[j] * (u)[i - n] + w[m + j] * (u)[i] + w[2 * m + j] * (u)[i + n])
#define ALONG_Z(w, u) (w[i] * (u)[i - 1] + w[n + i] * (u)[i] + w[2 * n + i] * (u)[i + 1])

/* The reverse of `split_steps`, whose arguments it shares up to `state`, the state before the steps.

   `state_bar` holds the derivatives in the state after the steps, and is left with those in the
   state before them. The derivatives in each field f with `wanted[f]` are added to `data_bar`.
   `products` is (product, step, row, width). With a width of 2 it has the sums over the rates of
   each product and of z times it, which is all that a coefficient that is linear in z needs. */
void adjoint_steps(int64_t m, int64_t n, int64_t first, int64_t top, int64_t trigger, int64_t steps,
                   const double *dts, const double *data, const int64_t *table, const double *z,
                   const double *stencil_S, const double *stencil_z, const double *state,
                   double *state_bar, const int64_t *wanted, double *data_bar, int64_t width,
                   double *products, double *memory) {
  Field fields[FIELDS];
  double *field_bar[FIELDS];
  for (int f = 0; f < FIELDS; f++) {
    fields[f] = (Field){data + table[4 * f], table[4 * f + 1], table[4 * f + 2], table[4 * f + 3]};
    field_bar[f] = wanted[f] ? data_bar + table[4 * f] : NULL;
  }
  int has_obstacle = 0;
  for (int f = LOWER; f <= UPPER; f++)
    has_obstacle |= fields[f].step_stride || fields[f].row_stride || isfinite(fields[f].data[0]);
  int64_t plane = (m + 2) * n, touched = 0;
  int64_t z_stride = fields[DIFFUSION_Z].row_stride || fields[DRIFT_Z].row_stride ? n : 0;
  int64_t z_plane = z_stride ? m * n : n, record = 7 * plane + 6 * z_plane;

  /* Take the steps again, and keep each one's first state, its two stages and its LU factors.
     `memory` has room for one such record a step, and for one more state. */
  memcpy(memory, state, 2 * plane * sizeof(double));
  for (int64_t k = 0; k < steps; k++) {
    double *own = memory + k * record;
    int64_t one_step[4 * FIELDS];
    memcpy(one_step, table, sizeof one_step);
    for (int f = 0; f < FIELDS; f++) one_step[4 * f] += k * table[4 * f + 1];
    memcpy(own + record, own, 2 * plane * sizeof(double));
    for (int p = 2; p < 7; p++)
      EACH_RATE own[p * plane + i] = own[(p + 1) * plane - n + i] = 0;
    split_steps(m, n, first, top, trigger, 1, dts + k, data, one_step, z, stencil_S, stencil_z,
                own + record, own + 2 * plane, own + 7 * plane, &touched);
  }

  /* Index 0 is the predictor's stage and 1 the corrector's. `x` is a stage's solution, `y` what its
     solve along z gives, and `r` its right-hand side. Each row of `line` has a zero at both ends. */
  double *planes = calloc(7 * plane + 20 * (n + 2), sizeof(double)), *line[15];
  double *x_bar[2] = {planes + n, planes + plane + n};
  double *y_bar[2] = {planes + 2 * plane + n, planes + 3 * plane + n};
  double *r_bar[2] = {planes + 4 * plane + n, planes + 5 * plane + n};
  double *weight = planes + 6 * plane + n, *spare = planes + 7 * plane + 15 * (n + 2);
  for (int l = 0; l < 15; l++) line[l] = planes + 7 * plane + l * (n + 2) + 1;
  double *lower_bar = line[0], *upper_bar = line[1], *side_bar = line[2], **product = line + 8;
  double *V_bar = state_bar + n, *multiplier_bar = V_bar + plane;
  const double *dS = stencil_S, *dSS = stencil_S + 3 * m, *dz = stencil_z, *dzz = stencil_z + 3 * n;

  for (int64_t k = steps - 1; k >= 0; k--) {
    double dt = dts[k], per_dt = 1 / dt, h = THETA * dt;
    const double *V = memory + k * record + n, *multiplier = V + plane;
    const double *x[2] = {V + 2 * plane, V + 3 * plane};
    const double *below = V + 4 * plane, *pivot = V + 5 * plane, *above = V + 6 * plane;
    const double *left = V - n + 7 * plane, *centre = left + z_plane, *right = centre + z_plane;
    const double *z_below = right + z_plane, *z_pivot = z_below + z_plane;
    const double *z_above = z_pivot + z_plane;
#define IS_PINNED(j, i) (j == trigger && fabs(multiplier[record + j * n + i]) == BARELY)
#define ADD_TO_OBSTACLES(j)                                                                        \
  add_row(fields + LOWER, field_bar[LOWER], k, j, n, lower_bar),                                   \
      add_row(fields + UPPER, field_bar[UPPER], k, j, n, upper_bar)

    /* The last projection. `multiplier_bar` then belongs to the multiplier of the corrector. */
    memset(planes, 0, 2 * plane * sizeof(double));
    for (int64_t j = 0; j < m; j++) {
      if (j < first || j >= top || !has_obstacle) {
        EACH_RATE x_bar[0][j * n + i] = x_bar[1][j * n + i] = V_bar[j * n + i];
        EACH_RATE multiplier_bar[j * n + i] = 0;
        continue;
      }
      const double *lo = ROW(LOWER, j, 0), *hi = ROW(UPPER, j, 1);
      EACH_RATE {
        int64_t at = j * n + i;
        double predicted = V[at] + x[0][at] - dt * multiplier[at];
        double push = clipped(predicted, lo[i], hi[i]) - predicted;
        double loose = V[at] + x[0][at] + x[1][at] - push;
        int pinned = IS_PINNED(j, i);
        int on = pinned && !isfinite(hi[i]) ? ON_LOWER : contact(pinned ? INFINITY : loose, lo[i], hi[i]);
        double by_push = pinned ? 0 : multiplier_bar[at] * per_dt;
        lower_bar[i] = on == ON_LOWER ? V_bar[at] + by_push : 0;
        upper_bar[i] = on == ON_UPPER ? V_bar[at] + by_push : 0;
        V_bar[at] = x_bar[0][at] = x_bar[1][at] = on == FREE ? V_bar[at] : -by_push;
        multiplier_bar[at] = -dt * V_bar[at];
      }
      ADD_TO_OBSTACLES(j);
    }

    for (int stage = 1; stage >= 0; stage--) {
      double *u = x_bar[stage], *y = y_bar[stage], *r = r_bar[stage];

      /* The transposed solves, along S and then along z. */
      for (int64_t j = first; j < top; j++)
        EACH_RATE u[(j + 1) * n + i] += above[j * n + i] * u[j * n + i];
      for (int64_t j = top - 1; j >= first; j--) EACH_RATE {
          int64_t at = j * n + i;
          u[at - n] += below[at] * u[at];
          r[at] = y[at] = pivot[at] * u[at];
        }
      if (trigger >= first && trigger < top)
        EACH_RATE if (IS_PINNED(trigger, i)) r[trigger * n + i] = y[trigger * n + i] = 0;
      for (int64_t start = first; start < top; start += BLOCK) {
        int64_t end = start + BLOCK < top ? start + BLOCK : top;
        for (int64_t i = 0; i < n - 1; i++)
          for (int64_t j = start; j < end; j++)
            r[j * n + i + 1] += z_above[j * z_stride + i] * r[j * n + i];
        for (int64_t i = n - 1; i > 0; i--)
          for (int64_t j = start; j < end; j++)
            r[j * n + i - 1] += z_below[j * z_stride + i] * r[j * n + i];
      }

      /* The right-hand side. `weight` is the derivative in A·V, or in A times the predictor. */
      for (int64_t j = first; j < top; j++) {
        double *w = weight + j * n;
        EACH_RATE r[j * n + i] *= z_pivot[j * z_stride + i];
        EACH_RATE w[i] = r[j * n + i];
        if (j == trigger) {
          const double *lo = ROW(LOWER, j, 0), *hi = ROW(UPPER, j, 1);
          for (int64_t i = 0, at = j * n; i < n; i++, at++) {
            double room_bar = IS_PINNED(j, i) && !stage ? u[at] + w[i] : 0;
            lower_bar[i] = hi[i] < lo[i] || !isfinite(hi[i]) ? room_bar : 0;
            upper_bar[i] = room_bar - lower_bar[i];
            V_bar[at] -= room_bar;
            if (IS_PINNED(j, i)) w[i] = 0;
          }
          ADD_TO_OBSTACLES(j);
        }
        if (stage && has_obstacle) {
          const double *lo = ROW(LOWER, j, 0), *hi = ROW(UPPER, j, 1);
          EACH_RATE {
            int64_t at = j * n + i;
            int on = contact(V[at] + x[0][at] - dt * multiplier[at], lo[i], hi[i]);
            double push_bar = on == FREE ? 0 : w[i] + multiplier_bar[at] * per_dt;
            lower_bar[i] = on == ON_LOWER ? push_bar : 0;
            upper_bar[i] = push_bar - lower_bar[i];
            V_bar[at] -= push_bar;
            x_bar[0][at] -= push_bar;
            multiplier_bar[at] = dt * (push_bar - w[i]);
          }
          ADD_TO_OBSTACLES(j);
        }
        if (stage) {
          EACH_RATE x_bar[0][j * n + i] -= w[i], w[i] *= dt / 2;
        } else { /* The corrector's right-hand side begins as the predictor's. */
          EACH_RATE w[i] = dt * (w[i] + (IS_PINNED(j, i) ? 0 : r_bar[1][j * n + i]));
          EACH_RATE multiplier_bar[j * n + i] += w[i];
          add_row(fields + SOURCE, field_bar[SOURCE], k, j, n, w);
        }
      }

      /* Apply the transpose of A, and pair the weights with the derivatives that A is made of. */
      for (int64_t j = first; j < top; j++) {
        const double *a = ROW(DIFFUSION, j, 0), *b = ROW(RETURN, j, 1), *l = ROW(REACTION, j, 2);
        const double *mixed = ROW(MIXED, j, 3), *w = weight + j * n;
        const double *operand = (stage ? x[0] : V) + j * n, *solution = x[stage] + j * n;
        const double *zl = left + j * z_stride, *zc = centre + j * z_stride;
        const double *zr = right + j * z_stride;
        double *out = (stage ? x_bar[0] : V_bar) + j * n, *slope = line[3], *between = line[4];
        double *to_left = line[5], *to_right = line[6], *slope_bar = line[7];
        EACH_RATE to_left[i] = dz[i] * mixed[i] * w[i], to_right[i] = dz[2 * n + i] * mixed[i] * w[i];
        EACH_RATE slope_bar[i] =
            (b[i] + dz[n + i] * mixed[i]) * w[i] + to_left[i + 1] + to_right[i - 1];
        EACH_RATE to_left[i] = zl[i] * w[i], to_right[i] = zr[i] * w[i];
        EACH_RATE {
          out[i - n] += dSS[j] * a[i] * w[i] + dS[j] * slope_bar[i];
          out[i] += (dSS[m + j] * a[i] + zc[i] - l[i]) * w[i] + dS[m + j] * slope_bar[i]
                    + to_left[i + 1] + to_right[i - 1];
          out[i + n] += dSS[2 * m + j] * a[i] * w[i] + dS[2 * m + j] * slope_bar[i];
        }
        EACH_RATE {
          double by_S = ALONG_S(dS, solution), by_SS = ALONG_S(dSS, solution);
          double implicit = h * y[j * n + i];
          slope[i] = ALONG_S(dS, operand);
          between[i] = solution[i] - h * (a[i] * by_SS + b[i] * by_S - l[i] * solution[i]);
          product[BY_V][i] = w[i] * operand[i] + implicit * solution[i];
          product[BY_S][i] = w[i] * slope[i] + implicit * by_S;
          product[BY_SS][i] = w[i] * ALONG_S(dSS, operand) + implicit * by_SS;
        }
        EACH_RATE {
          double implicit = h * r[j * n + i];
          product[BY_Z][i] = w[i] * ALONG_Z(dz, operand) + implicit * ALONG_Z(dz, between);
          product[BY_ZZ][i] = w[i] * ALONG_Z(dzz, operand) + implicit * ALONG_Z(dzz, between);
          product[BY_SZ][i] = w[i] * ALONG_Z(dz, slope);
          product[BY_ONE][i] = stage ? 0 : w[i];
        }
        if (width == n) {
          for (int p = 0; p < PRODUCTS; p++)
            EACH_RATE products[((p * steps + k) * m + j) * n + i] += product[p][i];
          continue;
        }
        double sums[PRODUCTS] = {0}, moments[PRODUCTS] = {0};
        for (int64_t i = 0; i < n; i++)
          for (int p = 0; p < PRODUCTS; p++)
            sums[p] += product[p][i], moments[p] += product[p][i] * z[i];
        for (int p = 0; p < PRODUCTS; p++) {
          double *to = products + ((p * steps + k) * m + j) * 2;
          to[0] += sums[p], to[1] += moments[p];
        }
      }
    }

    /* A known row's predictor is its new value less its old one. */
    for (int64_t j = 0; j < m; j++) {
      if (j >= first && j < top) continue;
      const double *side = ROW(SIDES, j > 0, 0), *lo = ROW(LOWER, j, 1), *hi = ROW(UPPER, j, 2);
      EACH_RATE {
        double known_bar = x_bar[0][j * n + i];
        int on = contact(side[i], lo[i], hi[i]);
        side_bar[i] = on == FREE ? known_bar : 0;
        lower_bar[i] = on == ON_LOWER ? known_bar : 0;
        upper_bar[i] = on == ON_UPPER ? known_bar : 0;
        V_bar[j * n + i] -= known_bar;
      }
      add_row(fields + SIDES, field_bar[SIDES], k, j > 0, n, side_bar);
      ADD_TO_OBSTACLES(j);
    }
  }
  free(planes);
}

/* Add to `gain_bar` what `smoothed_bar` brings through `smoothed_gain`. */
void adjoint_smoothed_gain(int64_t m, int64_t n, int64_t along_S, const double *gain,
                           const double *smoothed_bar, double *gain_bar) {
  for (int64_t j = 0; j < m; j++) {
    int64_t row = along_S && j > 0 && j < m - 1 ? n : 0;
    for (int64_t i = 0, at = j * n; i < n; i++, at++) {
      int64_t column = n > 3 && i > 0 && i < n - 1;
      double g = gain[at], by_S = gain[at + row] - gain[at - row];
      double by_z = column ? gain[at + 1] - gain[at - 1] : 0;
      double squared = (by_S * by_S + by_z * by_z) / 4, by_gain = g > 0;
      if (g * g < 4 * squared && squared < INFINITY) {
        double w = sqrt(squared), near = fmax(1 - fabs(g) / w, 0), far = 1 - fabs(g) / w / 2;
        double bump = (2 * near * near * near - far * far * far) / 9;
        double fall = (6 * near * near - 1.5 * far * far) / 9; /* −d bump / d(|g| / w) */
        double width_bar = smoothed_bar[at] * (bump + fall * fabs(g) / w) / (4 * w);
        by_gain += g > 0 ? -fall : fall;
        gain_bar[at + row] += width_bar * by_S, gain_bar[at - row] -= width_bar * by_S;
        gain_bar[at + column] += width_bar * by_z, gain_bar[at - column] -= width_bar * by_z;
      }
      gain_bar[at] += smoothed_bar[at] * by_gain;
    }
  }
}
