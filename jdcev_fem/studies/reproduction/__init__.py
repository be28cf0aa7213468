"""The paper's tables and figures, computed again beside the published and converged values."""

import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence

from jdcev_fem._support.errors import AccuracyWarning
from jdcev_fem._support.ranks import comm_self, on_root
from jdcev_fem._support.stack import require_dolfinx
from jdcev_fem.contracts.case import Case
from jdcev_fem.model.extension import Extension
from jdcev_fem.pricing.price import price
from jdcev_fem.results.convergence import Convergence
from jdcev_fem.results.price import Result
from jdcev_fem.results.sheet import Cell, Column, Sheet
from jdcev_fem.studies.budget import model_price, trapezoid_error
from jdcev_fem.studies.convergence import study
from jdcev_fem.studies.convergence.plan import plan_of
from jdcev_fem.studies.reproduction import published
from jdcev_fem.studies.saved_runs import Run, SavedRuns

_AS_PUBLISHED = ((4, 8, 16, 32), (90, 180, 360))
"""The meshes and the steps a year of the paper's tables."""
_QUICK = ((4, 8, 16), (10, 30, 90))
"""The meshes and the steps a year of a quick run."""
_PATHS = 100_000
"""The number of Monte Carlo paths, which is the paper's."""
_OURS = Column("ours", "Ours", ".6f")
_PUBLISHED = Column("published", "Published", ".6f")
_CONVERGED = Column("converged", "Converged", ".6f")
_ERRORS = (
    Column("our_error", "Our error", ".1e"),
    Column("published_error", "Published error", ".1e"),
)


def _beside(ours: float, theirs: float | None, converged: float) -> list[Cell]:
    return [ours, theirs, converged, ours - converged, theirs and theirs - converged]


class Paper:
    """The paper's results for the `cases` ubs and jpm. Each is computed when it is asked for."""

    def __init__(self, cases: Mapping[str, Case], saved: SavedRuns, quick: bool) -> None:
        self.cases, self.saved, self.quick = cases, saved, quick
        meshes, steps = _QUICK if quick else _AS_PUBLISHED
        self.plans = {
            bond: plan_of(case, Extension(), "paper", meshes, steps, {})
            for bond, case in cases.items()
        }
        self._mesh, self._steps = meshes[-1], steps[-1]
        self.finest = f"Mesh {self._mesh} and {self._steps} steps a year"
        self._price = functools.partial(price, comm=saved.comm)
        self.converged = functools.cache(self._converged)

    def meshes(self) -> Sheet:
        """Return the table of the numbers of Q2 elements and nodes, ours and the published ones."""
        require_dolfinx()
        from jdcev_fem.lagrange_galerkin import function_space, unit_square

        def count(side: int) -> tuple[int, int]:
            space = function_space(unit_square(side, comm_self()))
            return space.mesh.topology.index_map(2).size_global, space.dofmap.index_map.size_global

        counts = on_root(self.saved.comm, lambda: [count(side) for side in published.MESHES])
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
        """Return the table of default-free zero-coupon prices: ours, the published ones and
        Vasicek's closed form.

        With one factor a mesh is a single row of cells, so Mesh 64 costs little more than 32.
        """
        ubs = self.cases["ubs"].replace({"bond.maturity": max(published.ZERO_COUPON)})
        case = Case(bond=ubs.bond, rate=ubs.rate)
        coarse, fine = (run.result["u1"] for run in self._runs(case, [32, 64]))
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
        """Run the convergence study of the bond "ubs" or "jpm". Return it with two tables: its
        prices in the paper's layout, and those prices beside the published ones."""
        limit, name = self.converged(bond)[0], published.BONDS[bond]
        plan = self.plans[bond]
        result = study(plan, self.saved, limit)
        steps = Column("steps_per_year", "Steps a year")
        grid = Sheet(
            bond,
            f"The {name} bond's price for each mesh and time step.",
            [steps, *(Column(f"mesh_{n}", f"Mesh {n}", ".6f") for n in plan.meshes)],
            [
                [count, *(row.price for row in result.rows if row.steps_per_year == count)]
                for count in plan.steps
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
        """The table of every method's price, each beside the limit that the method is built to
        reach."""
        return Sheet(
            "comparison",
            f"The PDE with {self.finest}, Monte Carlo with {_PATHS:,} paths, and the asymptotic "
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

    def finest_run(self, bond: str) -> Result:
        """The price, the surface and the solution on the finest mesh."""
        (run,) = self._runs(self.cases[bond], [self._mesh])
        return Result(run.result["price"], "paper", surface=run.surface, solution=run.solution)

    def _methods(self, bond: str) -> Iterator[list[Cell]]:
        case, (with_trapezoid, exact) = self.cases[bond], self.converged(bond)
        theirs = published.PRICES.get((bond, self._mesh, self._steps))
        ours = self.finest_run(bond).price
        yield ["PDE", ours, None, theirs, None, with_trapezoid]

        low, high = published.MONTE_CARLO[bond]
        for name, crude, printed in (
            ("Monte Carlo, crude", True, [(low + high) / 2, (high - low) / 2]),
            ("Monte Carlo, default", False, [None, None]),
        ):
            result = self._price(case, "monte-carlo", crude=crude, paths=_PATHS)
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
        case, comm = self.cases[bond], self.saved.comm
        true = model_price(case, Extension(), comm)
        (run,) = self.saved.prices([self.plans[bond].request(4, 1)])
        return true.price + trapezoid_error(case, Extension(), run.result, true, comm), true.price

    def _runs(self, case: Case, meshes: Sequence[int]) -> list[Run]:
        """The runs of a case on these meshes, each with the finest time step."""
        plan = plan_of(case, Extension(), "paper", meshes, self._steps, {})
        runs = self.saved.prices([plan.request(mesh, self._steps) for mesh in meshes])
        for message in dict.fromkeys(text for run in runs for text in run.warnings):
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return runs
