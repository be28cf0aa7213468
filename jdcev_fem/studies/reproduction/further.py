"""Further studies of the paper's two bonds: the true orders, the error budget and the boundary
layer."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.ranks import on_root
from jdcev_fem.contracts.case import spot_of
from jdcev_fem.model.extension import Extension
from jdcev_fem.plots.convergence import plot_boundary_layer, plot_convergence
from jdcev_fem.pricing.price import price
from jdcev_fem.results.convergence import order_sheets, refinements_of, steps_a_year
from jdcev_fem.results.sheet import Cell, Column, Sheet
from jdcev_fem.results.solution import Solution
from jdcev_fem.studies.budget import budget_of
from jdcev_fem.studies.convergence import study
from jdcev_fem.studies.convergence.plan import plan_of
from jdcev_fem.studies.norms import Distances
from jdcev_fem.studies.reproduction import Paper
from jdcev_fem.studies.reproduction.published import BONDS


class _Levels(NamedTuple):
    """The meshes and the steps a year of one study."""

    meshes: tuple[int, ...]
    steps: tuple[int, ...]


# The key says whether the run is quick. These levels let the studies share their long runs.
_IN_SPACE = {False: _Levels((16, 24, 32, 48, 64, 96), (64,)), True: _Levels((32, 48, 64), (32,))}
_IN_TIME = {False: _Levels((64,), (1, 2, 4, 8, 16)), True: _Levels((32,), (1, 2, 4, 8))}
_AT_THE_SIDES = {False: _Levels((4, 8, 16, 32, 64), (16,)), True: _Levels((4, 8, 16), (4,))}

_SLICE_RATE = 0.134
"""The short rate at which the boundary layer is drawn: it is strongest at high rates."""
_FALL_SAMPLES = 513
"""The number of samples along each side of the domain, which is eight to a cell of the finest
mesh."""

_CONDITIONS: dict[str, dict[str, str]] = {"Paper's data": {}, "Free sides": {"boundary": "free"}}
_PAST_THE_SIDES = {
    **{"s_min": 0.1, "s_max": 9, "stock_cells": 5, "stock_degree": 6, "graded": False},
    **{"rate_width": 0.35, "rate_degree": 8, "steps_per_year": 2},
}
"""An adaptive grid that is accurate to 1e-5 all over the paper's domain for the JP Morgan bond."""


def true_orders(paper: Paper, bond: str, pictures: Sequence[Path]) -> list[Sheet]:
    """Measure a bond's orders in space and in time separately, each with the other error made
    negligible. Plot them to the files `pictures`, and return the tables."""
    studies = [
        study(plan_of(paper.cases[bond], Extension(), "paper", *levels, {}, refine), paper.saved)
        for refine, levels in (("space", _IN_SPACE[paper.quick]), ("time", _IN_TIME[paper.quick]))
    ]
    refinements = [refinement for each in studies for refinement in refinements_of(each)]
    on_root(paper.saved.comm, lambda: plot_convergence(refinements, None, *pictures))
    sheets = [sheet for each in studies for sheet in order_sheets(each, f"{bond}-orders")]
    return [replace(sheet, caption=f"The {BONDS[bond]} bond. {sheet.caption}") for sheet in sheets]


def budgets(paper: Paper) -> Sheet:
    """Return the table that splits the error of each bond's finest run by its source."""
    fine_nodes = 2 * _IN_TIME[paper.quick].meshes[-1]
    rows: list[list[Cell]] = []
    for bond, name in BONDS.items():
        (sheet,) = budget_of(paper.plans[bond], paper.saved, fine_nodes)._sheets()
        rows += [[name, *row] for row in sheet.rows]
    caption = f"The error of the price with {paper.finest}, by its source."
    return Sheet("budget", caption, [Column("bond", "Bond"), *sheet.columns], rows)


def boundary_layer(paper: Paper, pictures: Sequence[Path]) -> Sheet:
    """Return the table of the JP Morgan bond's errors with the paper's boundary conditions and with
    none imposed, and plot the boundary layer to the files `pictures`."""
    case = paper.cases["jpm"].replace({"bond.recovery": 0})
    comm, (meshes, steps) = paper.saved.comm, _AT_THE_SIDES[paper.quick]
    plans = [
        plan_of(case, Extension(), "paper", meshes, steps, fixed) for fixed in _CONDITIONS.values()
    ]
    runs = paper.saved.prices([plan.request(mesh, *steps) for plan in plans for mesh in meshes])
    fields = dict(zip(product(_CONDITIONS, meshes), (run.solution for run in runs), strict=True))
    true = price(case, resolution=_PAST_THE_SIDES, comm=comm if comm.size > 1 else None).solution
    assert true is not None

    def measure() -> list[list[Cell]]:
        found = {key: _LayerErrors.of(field, true) for key, field in fields.items()}
        errors = {
            heading: {name: [found[name, mesh][k] for mesh in meshes] for name in _CONDITIONS}
            for k, heading in ((1, "Over the whole mesh"), (2, "Over the trusted region"))
        }
        shown = {name: fields[name, meshes[-2]] for name in _CONDITIONS} | {"The model": true}
        S = np.linspace(max(field.domain[0][0] for field in shown.values()), spot_of(case)[0], 500)
        slices = {name: field(S, _SLICE_RATE) for name, field in shown.items()}
        title = f"Mesh {meshes[-2]}, at r = {_SLICE_RATE}"
        plot_boundary_layer(S, slices, title, [1 / mesh for mesh in meshes], errors, *pictures)
        return [[*key, *row] for key, row in found.items()]

    return Sheet(
        "boundary",
        "The JP Morgan bond without its recovery, so that the trapezoid adds no error, and with "
        f"{steps_a_year(*steps)}. Errors are against the adaptive method on a far wider domain, "
        "and the first two are over the whole mesh. The model's price rises with S, so any "
        "fall along S comes from the boundary.",
        [
            Column("conditions", "Conditions"),
            Column("mesh", "Mesh"),
            Column("l2_error", "L2 error", ".2e"),
            Column("max_error", "Max error", ".2e"),
            Column("trusted_max_error", "Max error where trusted", ".2e"),
            Column("largest_fall", "Largest fall", ".3f"),
        ],
        on_root(comm, measure),
    )


class _LayerErrors(NamedTuple):
    l2: float
    max: float
    trusted_max: float
    largest_fall: float

    @classmethod
    def of(cls, field: Solution, true: Solution) -> "_LayerErrors":
        whole, trusted = (Distances(x, [field])(field, true) for x in (field.domain, field.trusted))
        S, r = (np.linspace(*ends, _FALL_SAMPLES) for ends in field.domain)
        values = field(S[:, None], r)
        fall = float((np.maximum.accumulate(values) - values).max())
        return cls(whole.l2, whole.max, trusted.max, fall)
