"""Strong and weak scaling of a partitioned mesh: times, counts and plots for your own machine.

    python experiments/scaling.py --ranks 1 2 4 8 --mesh 128 --output scaling

Strong scaling keeps the mesh, and weak scaling keeps the cells a rank. The job is u1 and u2 of the
JP Morgan bond, over `--steps` daily steps. With more ranks than cores the times mean nothing, but
the counts still hold. On a cluster, give a launcher such as `--launcher "srun --mpi=pmix -n"`.
"""

import argparse
import json
import resource
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any
from unittest import mock

Counts = dict[str, float]

COLUMNS = {
    "mesh": "mesh",
    "ranks": "ranks",
    "seconds": "seconds",
    "unknowns": "unknowns a rank",
    "megabytes": "added MB a rank",
    "kilobytes": "kB sent a rank and step",
    "iterations": "iterations a solve",
}
"""The keys of the counts, and their headings. A figure for a rank is the largest of any rank."""


def measure(mesh: int, steps: int) -> None:
    """Run the job on the ranks of this process's launcher, and print its counts as JSON.

    The bytes are those of PETSc's solves and products, and of the values that the feet exchange.
    """
    from mpi4py import MPI

    import jdcev_fem as jd

    world, sent, unknowns = MPI.COMM_WORLD, [], []
    case = jd.load_case("jpm").replace({"bond.maturity": steps / 360})
    settings = {"s_max": 3, "y_max": 0.25, "ranks_per_problem": world.size}
    jd.price(case, "paper", mesh=8, steps_per_year=1, **settings)  # This loads the kernels.

    from petsc4py import PETSc

    from jdcev_fem.lagrange_galerkin.fem.halo import Halo
    from jdcev_fem.lagrange_galerkin.fem.linear_system import LinearSystem

    exchange, create = Halo._exchange, LinearSystem.__init__

    def counted_exchange(halo: Halo, messages: Any, received: Any) -> None:
        sent.extend(buffer.nbytes for _, buffer in messages)
        exchange(halo, messages, received)

    def counted_creation(system: LinearSystem, matrix: Any, *others: Any) -> None:
        unknowns.append(matrix.getLocalSize()[0])
        create(system, matrix, *others)

    PETSc.Log.begin()
    idle, started = _peak_megabytes(), time.perf_counter()
    with (
        mock.patch.object(Halo, "_exchange", counted_exchange),
        mock.patch.object(LinearSystem, "__init__", counted_creation),
    ):
        work = jd.price(case, "paper", mesh=mesh, keep_partitioned=True, **settings).work
    by_petsc = PETSc.Log.Event("VecScatterBegin").getPerfInfo()["messageLength"]
    own = {
        "seconds": time.perf_counter() - started,
        "unknowns": max(unknowns),
        "megabytes": _peak_megabytes() - idle,
        "kilobytes": (sum(sent) + by_petsc) / steps / 1e3,
        "iterations": work["iterations"] / work["linear_solves"],
    }
    if every := world.gather(own):
        largest = {key: max(counts[key] for counts in every) for key in own}
        print(json.dumps({"mesh": mesh, "ranks": world.size} | largest))


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def launch(launcher: str, ranks: int, mesh: int, steps: int) -> Counts:
    """The counts of one job."""
    job = [sys.executable, __file__, "--measure", f"--mesh={mesh}", f"--steps={steps}"]
    command = [*shlex.split(launcher), str(ranks), *job]
    printed = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=3600).stdout
    return json.loads(printed)


def draw(studies: dict[str, list[Counts]], path: Path) -> None:
    """Plot the speed-up of the strong study and the efficiency of the weak one."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for axes, (name, rows) in zip(figure.subplots(1, 2), studies.items(), strict=True):
        ranks, is_strong = [row["ranks"] for row in rows], name == "Strong"
        gains = [rows[0]["seconds"] / row["seconds"] for row in rows]
        axes.plot(ranks, gains, "o-", label="measured")
        axes.plot(ranks, [n / ranks[0] if is_strong else 1 for n in ranks], ":", label="ideal")
        axes.set(title=f"{name} scaling", xlabel="Ranks", ylim=(0, None))
        axes.set_ylabel("Speed-up" if is_strong else "Efficiency")
        axes.legend()
    figure.savefig(path, dpi=130)


def main() -> None:
    beside = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--mesh", type=int, default=128, help="cells a side on the most ranks")
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--launcher", default=f"{shlex.quote(beside)} -n")
    parser.add_argument("--output", type=Path, default=Path("results"))
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.mesh, options.steps)
    studies: dict[str, list[Counts]] = {"Strong": [], "Weak": []}
    for name, rows in studies.items():
        print(f"\n{name} scaling\n\n| {' | '.join(COLUMNS.values())} |\n{'|---' * len(COLUMNS)}|")
        for ranks in sorted(options.ranks):
            share = ranks / max(options.ranks) if name == "Weak" else 1
            mesh = round(options.mesh * share**0.5)
            known = [
                row for row in studies["Strong"] if (row["mesh"], row["ranks"]) == (mesh, ranks)
            ]
            rows.append(known[0] if known else launch(options.launcher, ranks, mesh, options.steps))
            print(
                f"| {' | '.join(f'{round(rows[-1][key], 1):,g}' for key in COLUMNS)} |", flush=True
            )
    options.output.mkdir(parents=True, exist_ok=True)
    (options.output / "scaling.json").write_text(json.dumps(studies, indent=1))
    return draw(studies, options.output / "scaling.png")


if __name__ == "__main__":
    main()
