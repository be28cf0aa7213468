"""How a book of bonds with rights scales: to ten times the bonds, and to two ranks.

    python experiments/book_scaling.py [BONDS]

Each figure is that of a whole `jdcev book` command, start-up included. Run it on a quiet machine.
"""

import csv
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

CASE = Path(__file__).parents[1] / "examples" / "dated.toml"
BONDS = 40


class Cost(NamedTuple):
    """Of a command. `megabytes` is the peak of its largest process."""

    seconds: float
    processor_seconds: float
    megabytes: float


def write_book(path: Path, count: int) -> None:
    """Bonds with call dates, a call window, a put or conversion, in turn."""
    draw = random.Random(0)
    with path.open("w", newline="") as file:
        table = csv.DictWriter(
            file, ["id", "maturity", "coupon", "call", "put", "conversion_ratio"]
        )
        table.writeheader()
        for number in range(count):
            T = 3 + number % 10
            rights = [
                {"call": "; ".join(f"{t} at 100" for t in range(2, T))},
                {"call": f"2 to {T} at 101"},
                {"put": "2 at 100"},
                {"conversion_ratio": draw.uniform(1, 2)},
            ][number % 4]
            table.writerow(
                {"id": number, "maturity": T, "coupon": draw.uniform(0.02, 0.04)} | rights
            )


def cost(bonds: int, ranks: int, folder: Path) -> Cost:
    """Price a book of so many bonds."""
    write_book(folder / "bonds.csv", bonds)
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    files = [str(CASE), str(folder / "bonds.csv"), "--output", str(folder / "prices.csv")]
    started = time.perf_counter()
    command = [*launcher, sys.executable, "-m", "jdcev_fem", "book", *files]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{' '.join(command)} failed")
    seconds = time.perf_counter() - started
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def runs(bonds: int = BONDS) -> list[Cost]:
    """So many bonds, ten times as many, and those on two ranks."""
    with tempfile.TemporaryDirectory() as name:
        cost(4, 1, Path(name))  # The kernels are compiled here, if they have to be.
        return [cost(*size, Path(name)) for size in _sizes(bonds)]


def _sizes(bonds: int) -> list[tuple[int, int]]:
    return [(bonds, 1), (10 * bonds, 1), (10 * bonds, 2)]


def main(bonds: int = BONDS) -> None:
    """Print the three runs, and their ratios."""
    small, large, shared = costs = runs(bonds)
    print("bonds  ranks  seconds  processor seconds  MB a rank")
    for (count, ranks), run in zip(_sizes(bonds), costs, strict=True):
        print(f"{count:5}  {ranks:5}  {run[0]:7.1f}  {run[1]:17.1f}  {run[2]:9.0f}")
    print(
        f"ten times the bonds: {large.processor_seconds / small.processor_seconds:.1f} × the time"
    )
    print(f"two ranks: {large.seconds / shared.seconds:.2f} × as fast")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
