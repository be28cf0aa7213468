"""Does the error estimate hold on random floaters?

    python experiments/random_floaters.py [BONDS [straight | one-factor | two-factor]]

Straight ones have a floor, and a known intensity or a known rate, and so a closed form. Those with
rights are checked by quadrature if the intensity is constant. With two factors there is no other
solver, so the check is this method again, with a quarter of the estimate as its tolerance.
"""

import random
import sys
import time
import warnings
from typing import Any

import numpy as np
import random_rights
from baselines import floater_quadrature

import jdcev_fem as jd

Checked = tuple[jd.Case, float, float]
"""A case, its price from the other source, and that price's uncertainty."""


def straight(seed: int) -> Checked:
    """A floor near the money, often a few days before a coupon is set."""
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
    case = jd.Case.parse({"bond": bond, "rate": rate, "stock": stock})
    return case, jd.price(case, "closed-form").price, 0.0


def one_factor(seed: int) -> Checked:
    """A margin near the intensity, so that it is uncertain whether a right is used."""
    draw = random.Random(seed)
    frequency, T, r0 = draw.choice([1, 2, 4]), draw.randint(2, 5), draw.uniform(0, 0.06)
    intensity, day = draw.uniform(0, 0.03), 1 / frequency / 6
    floating: dict[str, Any] = {"margin": intensity + draw.gauss(0, 0.002)}
    floating |= draw.choice([{}, {"floor": r0 + draw.gauss(-0.005, 0.01)}])
    floating |= draw.choice([{}, {"start": draw.randint(1, T - 1)}])
    first = day * draw.randint(3, 6 * frequency * (T - 1))
    dates = [{"at": k / frequency} for k in range(frequency, T * frequency)]
    times = draw.choice([dates, [{"at": first}], [{"start": first, "end": T - 3 * day}]])
    terms = {"price": 100, "notice": day * draw.choice([0, 0, 1, 2])}
    bond = {"face": 100, "maturity": T, "frequency": frequency, "recovery": 0, "floating": floating}
    bond |= {"coupon_rate": r0 + intensity}
    bond[draw.choice(["call", "call", "put"])] = [when | terms for when in times]
    rate = {"r0": r0, "theta": r0 + draw.uniform(-0.015, 0.015), "kappa": draw.uniform(0.1, 0.5)}
    rate["delta"] = draw.uniform(0.006, 0.02)
    stock = {"s0": 1, "a1": 0, "a2": 0.3, "b1": 0, "b2": intensity, "c": 0, "beta": 0, "rho": 0}
    case = jd.Case.parse({"bond": bond, "rate": rate, "stock": stock})
    return case, *floater_quadrature.price(case, 6, 241)


def two_factor_case(seed: int) -> jd.Case:
    """A bond of `random_rights.py`, whose coupons float from today or from half-way."""
    draw, tables = random.Random(seed), random_rights.draw(1, seed)
    bond, rate = tables["bond"], tables["rate"]
    bond["floating"] = {"margin": bond["coupon_rate"] - (rate["r0"] + rate["theta"]) / 2}
    bond["floating"] |= draw.choice([{}, {"floor": rate["r0"] + draw.gauss(-0.01, 0.01)}])
    bond["floating"] |= draw.choice([{}, {"start": bond["maturity"] // 2}])
    return jd.Case.parse(tables)


def two_factor(seed: int) -> Checked:
    case = two_factor_case(seed)
    finer = priced(case, priced(case)[0].error_estimate / 4)[0]
    return case, finer.price, finer.error_estimate


def priced(case: jd.Case, tol: float | None = None) -> tuple[jd.Result, bool]:
    """The result, and whether it met the tolerance."""
    try:
        return jd.price(case, tol=tol), True
    except jd.ToleranceError as error:
        return error.result, False


def main(bonds: str = "100", kind: str = "straight") -> None:
    """Print a line for each bond, and then the worst of them."""
    warnings.simplefilter("ignore")
    source = {"straight": straight, "one-factor": one_factor, "two-factor": two_factor}[kind]
    rows = []
    print("bond    error  estimate  other's uncertainty  seconds")
    for seed in range(int(bonds)):
        case, known, uncertainty = source(seed)
        started = time.process_time()
        result, is_met = priced(case)
        seconds, error = time.process_time() - started, abs(result.price - known)
        rows.append((error, result.error_estimate, uncertainty, seconds, is_met))
        print(f"{seed:4}  {error:.1e}  {rows[-1][1]:8.1e}  {uncertainty:19.1e}  {seconds:7.2f}")
    errors, estimates, uncertainties, times, met = np.array(rows).T
    print(f"{len(rows)} bonds, of which {len(rows) - met.sum():.0f} missed the tolerance")
    print(f"{(errors > estimates + uncertainties).sum()} are outside their estimate")
    print(f"largest error {errors.max():.1e}, and over its estimate {max(errors / estimates):.2f}")
    print(f"processor time: median {np.median(times):.2f} s, worst {times.max():.1f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
