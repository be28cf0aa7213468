/* The time steps of adi.py between two events. */
#include <math.h>
#include <stdlib.h>
#define FOR(i, a, b) for (int i = a; i < b; i++)
#define ROW(u, j) ((u) + (j) * n)
typedef double *restrict vec;
/* Rows are S and columns are y. Row 0 and the rows from top on are Dirichlet; v has a ghost row.
   s1, s2: S d/dS and S^2 d2/dS2.  y1: rho delta d/dy.  ay: the rate's generator. */
void sweep(int m, int n, int top, int steps, vec v, vec y, vec s1, vec s2, vec y1, vec ay, vec dts,
           vec rate, vec leak, vec vars, vec lams, vec paid, vec edge, vec los, vec his) {
  int size = (m + 1) * n;
  double *all = calloc(6 * size + 3 * n + 2, sizeof(double));
  vec d = all, e = d + size, mu = e + size, inv = mu + size, up = inv + size, low = up + size;
  vec yi = low + size, yu = yi + n, w = yu + n + 1;
  FOR(k, 0, steps) {
    double dt = dts[k], h = dt * (k < 2 ? 1 : 0.3); /* two damped steps come first */
    vec var = vars + k * m, lam = lams + k * m, lo = los + k * m, hi = his + k * m;
    FOR(i, 0, n) { /* factor both directions */
      yi[i] = 1 / (1 - h * ay[3 * i + 1] + (i ? h * ay[3 * i] * yu[i - 1] : 0));
      yu[i] = -h * ay[3 * i + 2] * yi[i];
    }
    FOR(j, 1, top) FOR(i, 0, n) {
      double kill = y[i] + rate[k] + lam[j], b = kill - leak[k], a = var[j] / 2;
      double l = -h * (a * s2[3 * j] + b * s1[3 * j]);
      double p = 1 / (1 - h * (a * s2[3 * j + 1] + b * s1[3 * j + 1] - kill) - l * ROW(up, j - 1)[i]);
      ROW(low, j)[i] = l, ROW(inv, j)[i] = p;
      ROW(up, j)[i] = -h * (a * s2[3 * j + 2] + b * s1[3 * j + 2]) * p;
    }
    FOR(i, 0, n) d[i] = edge[k * n + i] - v[i], ROW(d, top)[i] = top < m ? lo[top] - ROW(v, top)[i] : 0;
    FOR(stage, 0, (k < 2 ? 1 : 2)) { /* d = P \ dt F(v), then e = P \ (dt F(v) + dt A d / 2 - d) */
      double *u = stage ? d : v, *x = stage ? e : d;
      FOR(j, 1, top) {
        vec a = ROW(u, j - 1), b = ROW(u, j), c = ROW(u, j + 1), p = s1 + 3 * j, q = s2 + 3 * j;
        double vol = sqrt(var[j]);
        FOR(i, 0, n) w[i] = p[0] * a[i] + p[1] * b[i] + p[2] * c[i];
        _Pragma("GCC ivdep") FOR(i, 0, n) {
          double kill = y[i] + rate[k] + lam[j];
          double f = var[j] / 2 * (q[0] * a[i] + q[1] * b[i] + q[2] * c[i]) + (kill - leak[k]) * w[i]
            - kill * b[i] + ay[3 * i] * b[i - 1] + ay[3 * i + 1] * b[i] + ay[3 * i + 2] * b[i + 1]
            + vol * (y1[3 * i] * w[i - 1] + y1[3 * i + 1] * w[i] + y1[3 * i + 2] * w[i + 1]);
          if (stage) ROW(e, j)[i] += dt / 2 * f - b[i];
          else ROW(e, j)[i] = ROW(d, j)[i] = dt * (f + lam[j] * paid[k * n + i] + ROW(mu, j)[i]);
        }
      }
      for (int j0 = 1; j0 < top; j0 += 8) { /* solve in y, eight rows at a time */
        int j1 = j0 + 8 < top ? j0 + 8 : top;
        FOR(i, 0, n) FOR(j, j0, j1) ROW(x, j)[i] = (ROW(x, j)[i] + h * ay[3 * i] * ROW(x, j)[i - 1]) * yi[i];
        for (int i = n - 2; i >= 0; i--) FOR(j, j0, j1) ROW(x, j)[i] -= yu[i] * ROW(x, j)[i + 1];
      }
      FOR(j, 1, top) FOR(i, 0, n) ROW(x, j)[i] = (ROW(x, j)[i] - ROW(low, j)[i] * ROW(x, j - 1)[i]) * ROW(inv, j)[i];
      for (int j = top - 1; j; j--) FOR(i, 0, n) ROW(x, j)[i] -= ROW(up, j)[i] * ROW(x, j + 1)[i];
    }
    FOR(j, 1, top) FOR(i, 0, n) {
      double loose = ROW(v, j)[i] + ROW(d, j)[i] + (k < 2 ? 0 : ROW(e, j)[i]) - dt * ROW(mu, j)[i];
      double held = loose > hi[j] ? hi[j] : loose;
      held = held < lo[j] ? lo[j] : held;
      ROW(mu, j)[i] = (held - loose) / dt, ROW(v, j)[i] = held;
    }
    FOR(i, 0, n) v[i] = edge[k * n + i];
    FOR(j, top, m) FOR(i, 0, n) ROW(v, j)[i] = lo[j];
  }
  free(all);
}
