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
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


if __name__ == "__main__":
    ranks, arguments = (sys.argv[1:] or ["2"])[0], sys.argv[2:] or ["ubs"]
    # A tiny study compiles the forms, so that neither timing includes that.
    seconds("1", *arguments, "--refine", "all", "--meshes", "8", "--steps-per-year", "1")
    alone, shared = seconds("1", *arguments), seconds(ranks, *arguments)
    print(f"1 rank: {alone:.1f} s   {ranks} ranks: {shared:.1f} s   speed-up: {alone / shared:.2f}")
