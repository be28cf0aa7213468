"""How often Monte Carlo's 95% interval holds the true price, on the cases of random_sweep.py.

    python experiments/monte_carlo_coverage.py [CASES [PATHS]]

The true price is the closed form where δ = 0, and the adaptive method's elsewhere.
"""

import sys
import warnings

import numpy as np
from random_sweep import draw

import jdcev_fem as jd


def miss(number: int, paths: int) -> float | None:
    """The error over the interval's half-width. `None` if a method warns or refuses."""
    case = draw(0, number)
    with warnings.catch_warnings():
        warnings.simplefilter("error", jd.AccuracyWarning)
        try:
            result = jd.price(case, "monte-carlo", paths=paths, seed=number)
            margin = result.confidence_interval[1] - result.price
            if case.rate.delta == 0:
                truth = jd.price(case, "closed-form")
            else:
                truth = jd.price(case, tol=float(np.clip(margin / 10, 1e-7, 1)))
        except (jd.JdcevError, jd.AccuracyWarning):
            return None
    return (result.price - truth.price) / (margin + (truth.error_estimate or 0))


if __name__ == "__main__":
    count, paths = (int(word) for word in [*sys.argv[1:], *["100", "10000"][len(sys.argv) - 1 :]])
    misses = []
    for number in range(count):
        ratio = miss(number, paths)
        print(f"case {number}: {'left out' if ratio is None else f'{ratio:+.2f}'}", flush=True)
        misses += [] if ratio is None else [abs(ratio)]
    held = sum(ratio <= 1 for ratio in misses)
    print(f"{held} of {len(misses)} intervals hold the price; the worst ratio is {max(misses):.2f}")
