"""The observed orders of `lagrange-galerkin` on a callable bond and on an American put."""

from pathlib import Path

import jdcev_fem as jd

CALL = {"stock": None, "bond.call": [{"start": 2, "end": 5, "price": 100}]}
PUT = Path(__file__).parents[1] / "examples" / "put.toml"
CASES = jd.load_case("jpm").replace(CALL), jd.load_case(PUT).replace({"rate.delta": 0})
LEVELS = {
    "space": {"meshes": [32, 64, 128, 256], "steps_per_year": [512]},
    "time": {"meshes": [512], "steps_per_year": [8, 16, 32, 64]},
}

if __name__ == "__main__":
    for case in CASES:
        for direction, levels in LEVELS.items():
            print(jd.converge(case, "lagrange-galerkin", refine=direction, **levels))
