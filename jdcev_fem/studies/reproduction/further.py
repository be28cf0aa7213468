"""Studies of the paper's two bonds that it does not have: orders, errors and the boundary layer."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jdcev_fem._support.ranks import on_root
from jdcev_fem.model.term import Extension
from jdcev_fem.plots.convergence import plot_boundary_layer, plot_convergence
from jdcev_fem.results.convergence import order_sheets, refinements_of
from jdcev_fem.results.sheet import Cell, Column, Sheet
from jdcev_fem.studies.budget import budget_of
from jdcev_fem.studies.convergence import study
from jdcev_fem.studies.convergence.plan import plan_of
from jdcev_fem.studies.reproduction import Paper
from jdcev_fem.studies.reproduction.published import BONDS


class _Levels(NamedTuple):
    """Meshes, and steps a year."""

    meshes: tuple[int, ...]
    steps: tuple[int, ...]


# By whether the run is quick. The levels are chosen so that the studies share their dearest runs.
_IN_SPACE = {False: _Levels((16, 24, 32, 48, 64, 96), (64,)), True: _Levels((16, 24, 32), (16,))}
_IN_TIME = {False: _Levels((64,), (1, 2, 4, 8, 16)), True: _Levels((32,), (1, 2, 4, 8))}
_AT_THE_SIDES = {False: _Levels((4, 8, 16, 32, 64), (16,)), True: _Levels((4, 8, 16), (4,))}

_SLICE_RATE = 0.134
"""The short rate at which the boundary layer is drawn: it is strongest at high rates."""


def true_orders(paper: Paper, bond: str, pictures: Sequence[Path]) -> list[Sheet]:
    """A study in space alone and one in time alone, each with the other error out of the way."""
    studies = [
        study(plan_of(paper.cases[bond], Extension(), "paper", *levels, {}, refine), paper.saved)
        for refine, levels in (("space", _IN_SPACE[paper.quick]), ("time", _IN_TIME[paper.quick]))
    ]
    refinements = [refinement for each in studies for refinement in refinements_of(each)]
    on_root(paper.saved.comm, lambda: plot_convergence(refinements, None, *pictures))
    sheets = [sheet for each in studies for sheet in order_sheets(each, f"{bond}-orders")]
    return [replace(sheet, caption=f"The {BONDS[bond]} bond. {sheet.caption}") for sheet in sheets]


def budgets(paper: Paper) -> Sheet:
    """Where the error of each bond's finest run comes from."""
    fine_nodes = 2 * _IN_TIME[paper.quick].meshes[-1]
    rows: list[list[Cell]] = []
    for bond, name in BONDS.items():
        (sheet,) = budget_of(paper.plans[bond], paper.saved, fine_nodes)._sheets()
        rows += [[name, *row] for row in sheet.rows]
    caption = f"The error of the price with {paper.finest}, by its source."
    return Sheet("budget", caption, [Column("bond", "Bond"), *sheet.columns], rows)


def boundary_layer(paper: Paper, pictures: Sequence[Path]) -> list[Sheet]:
    """The errors over the whole mesh, with the paper's conditions and with free sides."""
    levels, sheets, refinements, fields = _AT_THE_SIDES[paper.quick], [], [], {}
    for boundary, title in (("paper", "The paper's conditions"), ("free", "Free sides")):
        fixed = {} if boundary == "paper" else {"boundary": boundary}
        plan = plan_of(paper.cases["jpm"], Extension(), "paper", *levels, fixed, "space")
        (shown,) = paper.saved.prices([plan.request(levels.meshes[-2], *levels.steps)])
        fields[title] = shown.solution
        result = study(plan, paper.saved, region=shown.solution.domain)
        (sheet,) = order_sheets(result, f"boundary-{boundary}")
        sheets.append(replace(sheet, caption=f"{title}, on the JP Morgan bond. {sheet.caption}"))
        refinements += [replace(each, title=title) for each in refinements_of(result)]
    heading = f"Mesh {levels.meshes[-2]}, at r = {_SLICE_RATE}"
    on_root(
        paper.saved.comm,
        lambda: plot_boundary_layer(refinements, fields, _SLICE_RATE, heading, *pictures),
    )
    return sheets
