"""Make the docs' option and CDS quotes from `examples/known-model.toml`. No market is involved.

Each option's bid and ask lie 2% and a cent from its price, rounded outward to five cents. The
spreads are rounded to a basis point.
"""

import itertools
import math
from pathlib import Path

import jdcev_fem as jd

EXAMPLES = Path(__file__).parents[1] / "examples"
TICK = 0.05

known = jd.load_case(EXAMPLES / "known-model.toml")

lines = ["kind,style,strike,maturity,bid,ask"]
for months, strike in itertools.product((3, 6, 12, 24), range(30, 75, 5)):
    kind = "put" if strike < known.stock.s0 else "call"
    option = {"kind": kind, "style": "european", "strike": strike, "maturity": months / 12}
    price = jd.price(known.replace({"bond": None, "option": option})).price
    half = 0.02 * price + 0.01
    bid, ask = max(math.floor((price - half) / TICK), 0), math.ceil((price + half) / TICK)
    lines.append(f"{kind},european,{strike},{months}M,{bid * TICK:.2f},{ask * TICK:.2f}")
(EXAMPLES / "known-model-options.csv").write_text("\n".join(lines) + "\n")

curve = jd.curve(known, [1, 2, 3, 5])
lines = [f"{t:g}Y,{bp:.0f}" for t, bp in zip(curve.maturities, curve.cds_spread_bp, strict=True)]
(EXAMPLES / "known-model-cds.csv").write_text("\n".join(["maturity,spread_bp", *lines]) + "\n")
