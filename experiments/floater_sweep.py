"""Does the error estimate hold on random floaters with floors? `python floater_sweep.py COUNT`.

Each case has a deterministic intensity or a deterministic rate, and so a closed form.
"""

import random
import sys
import time
import warnings

import numpy as np

import jdcev_fem as jd


def random_case(seed: int) -> jd.Case:
    """A floater whose floor is near the money, often a few days before a coupon is set."""
    draw = random.Random(seed)
    frequency, r0 = draw.choice([1, 2, 4, 4]), draw.uniform(-0.01, 0.08)
    stub = draw.choice([0, draw.uniform(0, 1), draw.uniform(0, 0.03)])
    floating = {"margin": draw.uniform(-0.005, 0.04), "floor": r0 + draw.gauss(0, 0.015)}
    bond = {
        "face": 100,
        "maturity": (draw.randint(1, 12 * frequency) + stub) / frequency,
        "frequency": frequency,
        "recovery": draw.uniform(0, 0.7),
        "floating": floating | ({"current_rate": r0} if stub else {}),
    }
    rate_is_known = draw.random() < 0.2
    rate = {"r0": r0, "theta": draw.uniform(0, 0.07), "kappa": draw.choice([0, 0.05, 0.3, 1.5])}
    rate["delta"] = 0 if rate_is_known else 10 ** draw.uniform(-3.3, -1.5)
    stock = {"s0": 1, "a1": 0, "a2": draw.uniform(0.1, 0.7), "b1": 0, "b2": draw.uniform(0, 0.1)}
    stock |= {"c": draw.uniform(0, 1), "beta": -draw.random() * rate_is_known, "rho": -0.3}
    return jd.Case.parse({"bond": bond, "rate": rate, "stock": stock})


def main(count: int) -> None:
    """Print the worst ratios of error to estimate, and the processor times."""
    warnings.simplefilter("ignore")
    ratios, seconds, missed = [], [], 0
    for case in map(random_case, range(count)):
        started = time.process_time()
        try:
            result = jd.price(case)
        except jd.ToleranceError as error:
            result, missed = error.result, missed + 1
        seconds.append(time.process_time() - started)
        ratios.append(
            abs(result.price - jd.price(case, "closed-form").price) / result.error_estimate
        )
    print(f"{count} cases, {missed} missed the tolerance")
    print(f"worst error / estimate {max(ratios):.2f}, in case {np.argmax(ratios)}")
    slowest = np.argmax(seconds)
    print(f"median {np.median(seconds):.2f} s, worst {max(seconds):.1f} s in case {slowest}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
