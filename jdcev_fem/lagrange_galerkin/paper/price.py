"""A price by the paper's method: its sub-problems on their ranks, and their weighted sum."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jdcev_fem._support.checkpoints import Checkpoint
from jdcev_fem._support.ranks import Comm, on_each, shares_cores
from jdcev_fem.lagrange_galerkin.fem.cells import Cells
from jdcev_fem.lagrange_galerkin.fem.probe import sample
from jdcev_fem.lagrange_galerkin.job import Job
from jdcev_fem.lagrange_galerkin.paper.domain import trusted_region
from jdcev_fem.lagrange_galerkin.paper.problem import PaperProblem
from jdcev_fem.lagrange_galerkin.regions import RegionRecorder
from jdcev_fem.lagrange_galerkin.scheme_weights import scheme_of
from jdcev_fem.lagrange_galerkin.settings import PaperSettings
from jdcev_fem.lagrange_galerkin.solution import Field, gathered_field, solution_of
from jdcev_fem.lagrange_galerkin.subproblems import SubProblem, share_out
from jdcev_fem.lagrange_galerkin.sweep import Numerics
from jdcev_fem.results.grid_field import lobatto_nodes
from jdcev_fem.results.price import ExerciseRegions, Legs, Result, Surface
from jdcev_fem.results.solution import Region

_NODES_TO_PARTITION = 2_000
"""Ranks partition a mesh by default once each would have this many nodes. Below that, messages cost
more than it does for each group of sub-problems to make the matrix and the feet again."""


class _Share(NamedTuple):
    """The results of one group of ranks: today's value of each of its sub-problems at the spot, and
    their weighted sum if gathered. `counts` are the linear solves and their iterations."""

    at_spot: dict[SubProblem, float]
    weighted: Field | None
    trusted: Region
    regions: Sequence[ExerciseRegions]
    counts: tuple[int, int]


def solve(
    problem: PaperProblem,
    cells: Cells,
    settings: PaperSettings,
    comm: Comm,
    checkpoint: Checkpoint | None = None,
) -> Result | None:
    """Solve the sub-problems on the ranks of `comm`, and combine them into the price.

    For a plain bond, V = FV·[Σ cpᵢ u1(tᵢ) + u1(T) + η (1 − u1(T) − ∫u2)].

    The result is `None` if a signal stopped the run after its state was saved in the `checkpoint`.
    """
    numerics = Numerics(scheme_of(settings.scheme), settings.petsc_options)
    job = Job(
        problem.posed, cells, settings.degree, problem.runs(settings.steps_per_year), numerics
    )
    subs = problem.sub_problems()
    shares = share_out(subs, comm.size, settings.ranks_per_problem or _group_size(job, comm))
    mine = shares[comm.rank]
    gathers = not settings.keep_partitioned or len(set(map(id, shares))) == comm.size
    job.compile(comm)
    if settings.series and not problem.is_whole:
        # The sub-problems add up to the price only today, so the series takes a sweep of its own.
        whole = [SubProblem("contract", problem.dates[-1])]
        if not job.march(whole, comm, checkpoint, series=settings.series):
            return None
    group = comm.Split(shares.index(mine), comm.rank)

    def solve_mine() -> _Share | bool:
        series = settings.series if problem.is_whole else None
        share = solve_share(problem, job, mine, group, checkpoint, series, gathers)
        return share if share and not group.rank else bool(share)

    try:
        outcomes = on_each(comm, solve_mine, communicates=group.size > 1)
    finally:
        group.Free()
    if not all(outcomes):
        return None
    return _result(problem, [share for share in outcomes if share is not True], settings.degree)


def _group_size(job: Job, comm: Comm) -> int:
    """The default number of ranks that partition one mesh, so that each has enough nodes.

    Ranks that share a core would wait for each other's turn at every message, so they work apart.
    """
    ranks = comm.size
    most = 1 if shares_cores(comm) else min(max(job.nodes // _NODES_TO_PARTITION, 1), ranks)
    return ranks // math.ceil(ranks / most)


def solve_share(
    problem: PaperProblem,
    job: Job,
    subs: list[SubProblem],
    group: Comm,
    checkpoint: Checkpoint | None,
    series: object,
    gathers: bool,
) -> _Share | None:
    """Solve the sub-problems `subs` on the ranks of `group`, or return `None` if a signal stops
    them.

    `series` is the path of any time series to write. With `gathers`, the weighted sum of the
    solutions is collected on each rank.
    """
    posed, box = problem.posed, problem.box
    view = [(box.s_min, box.s_max), (box.y_min, box.y_max)]
    recorder = RegionRecorder(posed, lambda t: view, job.runs)
    if not (sweep := job.march(subs, group, checkpoint, recorder, series)):
        return None
    space, columns = sweep.space, np.column_stack([sweep.values(sub) for sub in subs])
    at_spot = sample(space, posed.spot[:, None], columns)[0, 0]
    weighted = columns @ [sub.weight for sub in subs]
    if problem.sub_problems()[0] in subs:
        weighted += problem.closed_form_part(space.nodes)
    return _Share(
        dict(zip(subs, at_spot.tolist(), strict=True)),
        gathered_field(space, weighted) if gathers else None,
        trusted_region(posed, box, space.lines),
        recorder.regions[0],
        sweep.counts,
    )


def _result(problem: PaperProblem, shares: list[_Share], degree: int) -> Result:
    subs, contract = problem.sub_problems(), problem.equations.contracts[0]
    at_spot = {sub: value for share in shares for sub, value in share.at_spot.items()}
    u1, u2 = (np.array([at_spot[s] for s in subs if s.kind == kind]) for kind in ("u1", "u2"))
    price, face, legs = problem.price_from(at_spot), contract.money, None
    if u1.size:
        coupons, principal = face * float(np.array(contract.coupons) @ u1), face * float(u1[-1])
        sources = next((face * at_spot[sub] for sub in subs if sub.kind == "sources"), None)
        recovery = price - coupons - principal - (sources or 0.0)
        has_recovery = problem.recovery or problem.equations.extension.model.recovery
        legs = Legs(coupons, principal, recovery if has_recovery else 0.0, sources)
    solves, iterations = np.sum([share.counts for share in shares], axis=0).tolist()
    trusted = ((0.0, math.inf), shares[0].trusted[1]) if problem.one_factor else shares[0].trusted
    result = Result(
        price=price,
        method="paper",
        legs=legs,
        maturities=problem.dates if u1.size else None,
        u1=u1 if u1.size else None,
        u2=u2 if u2.size else None,
        trusted=trusted,
        regions=tuple(shares[0].regions),
        work={"linear_solves": solves, "iterations": iterations},
    )
    if not (fields := [share.weighted for share in shares if share.weighted]):
        return result
    field = replace(fields[0], values=face * np.sum([each.values for each in fields], axis=0))
    solution = solution_of(problem.posed, field, trusted)
    even = [np.linspace(0, 1, round(len(field.values) ** 0.5) + 1)] * 2
    S, r = problem.box.state(0.0, [lobatto_nodes(edges, degree) for edges in field.edges or even])
    return replace(result, solution=solution, surface=Surface(S, r, solution(S[:, None], r)))
