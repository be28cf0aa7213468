"""Fit random models to their own option and CDS quotes, from a distant start.

Each option is priced on its own by `jd.price`, backward in time, so the quotes owe nothing to the
forward sweep that the fit uses. The models take turns through the kinds of quote.

    python experiments/calibration_recovery.py [COUNT [FIRST_SEED]]
"""

import itertools
import sys
import time
import warnings

import numpy as np

import jdcev_fem as jd

KINDS = list(
    itertools.product(
        ("european", "american"), ("price", "bid and ask", "implied_volatility"), (False, True)
    )
)
DISTANT = {"a1": 0, "a2": 0.9, "b1": 0, "b2": 0.15, "c": 3, "beta": 0}
CDS_YEARS = [1, 2, 3, 5]


def random_model(random: np.random.Generator) -> jd.Case:
    """A volatility of 15% to 70%, an intensity up to 8%, and one kind of dividend or none."""
    s0, beta = float(random.choice([5, 50, 400])), random.uniform(-1.5, -0.05)
    volatility = random.uniform(0.15, 0.7)
    a2, b2 = volatility * s0**-beta, random.uniform(0.002, 0.04)
    stock = {
        "s0": s0,
        "a1": a2 * random.uniform(-0.05, 0.05),
        "a2": a2,
        "b1": b2 * random.uniform(-0.1, 0.2),
        "b2": b2,
        "c": random.uniform(0, 0.04) / volatility**2,
        "beta": beta,
        "rho": random.uniform(-0.5, 0.5),
    }
    cash = [{"at": t, "amount": 0.015 * s0} for t in (0.4, 1.4)]
    stock |= [{}, {"dividend_yield": 0.03}, {"dividend": cash}][random.integers(3)]
    rate = {"r0": random.uniform(0, 0.06), "kappa": 0.2, "theta": 0.04, "delta": 0.012}
    return jd.Case.parse({"stock": stock, "rate": rate})


def volatility_of(case: jd.Case) -> float:
    """Today's, at the spot."""
    return case.stock.a2 * case.stock.s0**case.stock.beta


def option_quotes(case: jd.Case, style: str, column: str) -> list[dict]:
    """Puts at five strikes and calls at three, for each of three maturities."""
    s0, rows = case.stock.s0, []
    places = [("put", z) for z in (-1.5, -1, -0.5, 0, 0.5)] + [("call", z) for z in (0, 0.5, 1)]
    for maturity, (kind, z) in itertools.product((0.25, 1, 2), places):
        strike = s0 * np.exp(z * volatility_of(case) * maturity**0.5)
        option = {"kind": kind, "style": style, "strike": strike, "maturity": maturity}
        result = jd.price(case.replace({"option": option}))
        half = 0.01 * result.price + 2e-4 * s0
        quote = {"bid": result.price - half, "ask": result.price + half}
        rows.append(option | ({column: getattr(result, column)} if " " not in column else quote))
    return rows


def main(count: int = 36, first: int = 0) -> None:
    """Print the errors of each fit, and the largest."""
    warnings.simplefilter("ignore")
    errors = []
    print("seed  style     quotes              CDS    beta     error  volatility     error  CPU s")
    for seed in range(first, first + count):
        known = random_model(np.random.default_rng(seed))
        style, column, has_cds = KINDS[seed % len(KINDS)]
        spreads = jd.curve(known.replace({"bond": jd.load_case("ubs").bond}), CDS_YEARS)
        cds = [
            {"maturity": t, "spread_bp": spread, "recovery": 0.4}
            for t, spread in zip(CDS_YEARS, spreads.cds_spread_bp, strict=True)
        ]
        options = option_quotes(known, style, column)
        start = known.replace({f"stock.{key}": value for key, value in DISTANT.items()})
        started = time.process_time()
        fit = jd.calibrate(start, options=options, cds=cds if has_cds else None).case
        errors.append(
            (fit.stock.beta - known.stock.beta, volatility_of(fit) - volatility_of(known))
        )
        print(
            f"{seed:4}  {style}  {column:18}  {'yes' if has_cds else 'no ':3}  "
            f"{known.stock.beta:6.3f}  {errors[-1][0]:8.1e}  {volatility_of(known):10.4f}  "
            f"{errors[-1][1]:8.1e}  {time.process_time() - started:5.1f}",
            flush=True,
        )
    beta, volatility = np.abs(errors).max(axis=0)
    print(f"Largest errors: {beta:.1e} in beta, and {volatility:.1e} in the volatility")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
