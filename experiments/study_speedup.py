"""How many times as fast a convergence study is on several ranks as on one.

Run `python experiments/study_speedup.py`, not under mpirun, on a machine with idle cores. It times
the whole command, start-up included. Arguments replace the usual ones, as in `4 jpm --refine space`
for four ranks.
"""

import subprocess
import sys
import time


def seconds(ranks: str, *arguments: str) -> float:
    """The wall time of one `jdcev converge`."""
    command = ["mpirun", "-n", ranks, sys.executable, "-m", "jdcev_fem", "converge", *arguments]
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, timeout=7200)
    return time.perf_counter() - started


def times(ranks: str, *arguments: str) -> tuple[float, float]:
    """The wall time on one rank, and on so many."""
    # A tiny study compiles the forms, so that neither timing includes that.
    seconds("1", *arguments, "--refine", "all", "--meshes", "8", "--steps-per-year", "1")
    return seconds("1", *arguments), seconds(ranks, *arguments)


if __name__ == "__main__":
    ranks = (sys.argv[1:] or ["2"])[0]
    alone, shared = times(ranks, *(sys.argv[2:] or ["ubs"]))
    print(f"1 rank: {alone:.1f} s   {ranks} ranks: {shared:.1f} s   speed-up: {alone / shared:.2f}")
