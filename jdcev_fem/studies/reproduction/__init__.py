"""The paper's tables and figures, computed again beside the published and converged values."""

import functools
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jdcev_fem._support.errors import AccuracyWarning
from jdcev_fem._support.ranks import comm_self, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.schedule import schedule_of
from jdcev_fem.model.term import Extension
from jdcev_fem.pricing.price import price
from jdcev_fem.results.convergence import Convergence
from jdcev_fem.results.price import Surface
from jdcev_fem.results.sheet import Cell, Column, Sheet
from jdcev_fem.studies.convergence import study
from jdcev_fem.studies.convergence.plan import DEFAULTS, plan_of
from jdcev_fem.studies.reproduction import published
from jdcev_fem.studies.saved_runs import SavedRuns

CONVERGED_TOLERANCE = 1e-7
"""Of the converged prices, per 100 of face."""

_QUICK = ((4, 8, 16), (10, 30, 90))
_OURS, _PUBLISHED, _CONVERGED = (
    Column(title.lower(), title, ".6f") for title in ("Ours", "Published", "Converged")
)
_ERRORS = (
    Column("our_error", "Our error", ".1e"),
    Column("published_error", "Published error", ".1e"),
)


@dataclass(frozen=True)
class Reproduction:
    """`tables` holds each table's rows under their CSV keys, and `report` is Markdown."""

    tables: dict[str, list[dict[str, Cell]]]
    files: tuple[str, ...]
    report: str = field(repr=False)
    quick: bool
    seconds: float
    versions: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        """All but the report, as plain Python values under their JSON keys."""
        record = {key: value for key, value in vars(self).items() if key != "report"}
        return {**record, "files": list(self.files)}


def _beside(ours: float, theirs: float | None, converged: float) -> list[Cell]:
    return [ours, theirs, converged, ours - converged, theirs and theirs - converged]


class Paper:
    """The paper's results for the `cases` ubs and jpm. Each is computed when it is asked for."""

    def __init__(self, cases: Mapping[str, Case], saved: SavedRuns, quick: bool) -> None:
        self.cases, self._saved = cases, saved
        meshes, steps = _QUICK if quick else DEFAULTS["paper"]
        self.plan = plan_of("paper", meshes, steps, {})
        self._mesh, self._steps = int(self.plan.sizes[-1]), int(self.plan.steps[-1])
        self.finest = f"Mesh {self._mesh} and {self._steps} steps a year"
        self._price = functools.partial(price, comm=saved.comm)
        self.converged = functools.cache(self._converged)

    def meshes(self) -> Sheet:
        """The elements and nodes of DOLFINx's Q2 space on each mesh."""
        require_dolfinx()
        require_dolfinx()
        from jdcev_fem.lagrange_galerkin import function_space, unit_square

        def count(side: int) -> tuple[int, int]:
            V = function_space(unit_square(side, comm_self()))
            return V.mesh.topology.index_map(2).size_global, V.dofmap.index_map.size_global

        counts = on_root(self._saved.comm, lambda: [count(side) for side in published.MESHES])
        titles = ("Mesh", "Elements", "Nodes", "Published elements", "Published nodes")
        return Sheet(
            "meshes",
            "The meshes of biquadratic elements.",
            [Column(title.lower().replace(" ", "_"), title) for title in titles],
            [
                [side, *ours, *theirs]
                for ours, (side, theirs) in zip(counts, published.MESHES.items(), strict=True)
            ],
        )

    def zero_coupon(self) -> Sheet:
        """u1 of a default-free bond that has a date at each maturity.

        With one factor a mesh is a single row of cells, so Mesh 64 costs little more than 32.
        """
        ubs = self.cases["ubs"].replace({"bond.maturity": max(published.ZERO_COUPON)})
        case = Case(bond=ubs.bond, rate=ubs.rate)
        coarse, fine = (self._run(case, mesh, self._steps)["u1"] for mesh in (32, 64))
        rows = []
        for index, (years, (market, theirs)) in enumerate(published.ZERO_COUPON.items()):
            exact = float(case.rate.discount(years))
            beside = _beside(fine[index], theirs, exact)
            rows.append([years, market, *beside, coarse[index] - exact])
        return Sheet(
            "zero-coupon",
            f"Default-free zero-coupon bonds, with 64 cells in y and {self._steps} steps a year. "
            "The last column is our error with the paper's 32 cells. The converged value is "
            "Vasicek's closed form.",
            [
                Column("maturity", "Years"),
                Column("market", "Market", ".6f"),
                *(_OURS, _PUBLISHED, _CONVERGED, *_ERRORS),
                Column("our_error_mesh_32", "32 cells", ".1e"),
            ],
            rows,
        )

    def convergence(self, bond: str) -> tuple[Convergence, Sheet, Sheet]:
        """The study, its table in the paper's layout, and its table beside the published one."""
        limit, name = self.converged(bond)[0], published.BONDS[bond]
        result = study(self.cases[bond], self.plan, Extension(), self._saved, limit)
        steps = Column("steps_per_year", "Steps a year")
        grid = Sheet(
            bond,
            f"The {name} bond's price for each mesh and time step.",
            [steps, *(Column(f"mesh_{n}", f"Mesh {n}", ".6f") for n in self.plan.meshes)],
            [
                [count, *(row.price for row in result.rows if row.steps_per_year == count)]
                for count in self.plan.steps
            ],
        )
        keys = [(bond, int(row.size), int(row.steps_per_year)) for row in result.rows]
        beside = Sheet(
            f"{bond}-published",
            f"The {name} bond beside the published prices. The converged value has the trapezoid.",
            [Column("mesh", "Mesh"), steps, _OURS, _PUBLISHED, _CONVERGED, *_ERRORS],
            [
                [*key[1:], *_beside(row.price, published.PRICES.get(key), limit)]
                for key, row in zip(keys, result.rows, strict=True)
            ],
        )
        return result, grid, beside

    def comparison(self) -> Sheet:
        """Every method's price. Each is set against the limit that it is built to reach."""
        return Sheet(
            "comparison",
            f"The PDE with {self.finest}, Monte Carlo with 100,000 paths, and the asymptotic "
            "expansion. The margins are half of the 95% interval. The converged value has the "
            "trapezoid where the method has.",
            [
                Column("bond", "Bond"),
                Column("method", "Method"),
                _OURS,
                Column("our_margin", "Our margin", ".1e"),
                _PUBLISHED,
                Column("published_margin", "Published margin", ".1e"),
                _CONVERGED,
            ],
            [[name, *row] for bond, name in published.BONDS.items() for row in self._methods(bond)],
        )

    def surface(self, bond: str) -> tuple[Surface, float]:
        """The price at every node of the finest mesh, and at the spot."""
        result = self._run(self.cases[bond], self._mesh, self._steps)
        return Surface(**{k: np.array(x) for k, x in result["surface"].items()}), result["price"]

    def _methods(self, bond: str) -> Iterator[list[Cell]]:
        case, (with_trapezoid, exact) = self.cases[bond], self.converged(bond)
        theirs = published.PRICES[bond, self._mesh, self._steps]
        ours = self._run(case, self._mesh, self._steps)["price"]
        yield ["PDE", ours, None, theirs, None, with_trapezoid]

        low, high = published.MONTE_CARLO[bond]
        for name, crude, printed in (
            ("Monte Carlo, crude", True, [(low + high) / 2, (high - low) / 2]),
            ("Monte Carlo, default", False, [None, None]),
        ):
            result = self._price(case, "monte-carlo", crude=crude)
            assert result.confidence_interval is not None
            yield [
                name,
                result.price,
                result.confidence_interval[1] - result.price,
                *printed,
                exact,
            ]

        for order, printed_value in ((2, published.ASYMPTOTIC[bond]), (4, None)):
            ours = self._price(case, "asymptotic", order=order, trapezoid=True).price
            yield [f"Asymptotic, order {order}", ours, None, printed_value, None, with_trapezoid]

    def _converged(self, bond: str) -> tuple[float, float]:
        """The price by the adaptive method, with the paper's trapezoid and without it."""
        require_dolfinx()
        from jdcev_fem.adaptive.term_structure import term_structure

        case = self.cases[bond]
        schedule = schedule_of(case.bond)

        def solve() -> tuple[float, float]:
            curve = term_structure(case, schedule.maturity, CONVERGED_TOLERANCE / 100)
            u1, dates = curve.u1(schedule.times), np.append(0, schedule.times)
            interest = np.trapezoid(np.append(case.rate.r0, curve.u2(schedule.times)), dates)
            defaults = np.array([1 - u1[-1] - interest, curve.default_leg(schedule.maturity)])
            value = schedule.coupons @ u1 + u1[-1] + case.bond.recovery * defaults
            return tuple((case.bond.face * value).tolist())

        return on_root(self._saved.comm, solve)

    def _run(self, case: Case, mesh: int, steps: int) -> dict[str, Any]:
        run = self._saved.price(case, "paper", self.plan.settings(mesh, steps), Extension())
        for message in run.warnings:
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return run.result
