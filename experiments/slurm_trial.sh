#!/bin/bash
# Try the package on a real Slurm of one node: experiments/slurm_trial.sh
#
# It starts commands in the ways that users do, from interactive shells and from jobs. Then it
# submits cluster.slurm with a time limit that interrupts it, and a second job that finishes it.
# Each such job must take over a minute on two ranks. Activate the environment first;
# one_node_slurm.sh says what else is needed. It stops with an error at the first check that fails.

set -euo pipefail

here=$(cd "$(dirname "$0")" && pwd)
if [[ "${1:-}" != --on-cluster ]]; then
    exec "$here/one_node_slurm.sh" "$here/slurm_trial.sh" --on-cluster
fi

cd "$(mktemp -d)"
echo "$(srun --version), with the logs in $PWD"
export XDG_CACHE_HOME=$PWD/.cache
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
plugin=$(python -c 'from jdcev_fem._support import mpi; print(mpi.srun_plugin(mpi.start_mpi()))')

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# same_price FILE REFERENCE: each file must hold exactly one JSON object, with the same prices.
same_price() {
    python - "$@" <<'PYTHON'
import json, sys
results = [json.load(open(name)) for name in sys.argv[1:]]
pairs = zip(*(result.get("rows", [result]) for result in results), strict=True)
gap = max(abs(one["price"] - other["price"]) for one, other in pairs)
if not gap <= 1e-7:
    sys.exit(f"the prices differ by {gap:.0e}")
print(f"ok: {sys.argv[1]} is one result, within {gap:.0e} of {sys.argv[2]}")
PYTHON
}

# type_into SHELL LINE: start an interactive shell in a terminal, and type one line into it.
type_into() {
    printf '%s\nexit\n' "$2" |
        SHELL=/bin/sh timeout 200 script --quiet --command "$1" /dev/null >>shells.log
}

# run_job ARGUMENTS: submit a job, wait for its end, and print its id.
run_job() {
    local id
    id=$(sbatch --parsable "$@")
    wait_for_jobs
    echo "$id"
}

wait_for_jobs() {
    for _ in {1..1800}; do
        [[ -n "$(squeue --noheader)" ]] || return 0
        sleep 1
    done
    fail "a job was still running after half an hour"
}

small="jdcev price ubs --method paper --mesh 16 --steps-per-year 4 --json"
step="srun --mpi=$plugin --ntasks=2 --overlap $small </dev/null"
$small >small.json
printf '#!/bin/sh\n%s\n' "$small >batch-script.json; $step >batch-step.json" >job.sh

type_into "salloc --ntasks=2" "$small >salloc-shell.json; $step >salloc-step.json"
type_into "srun --mpi=$plugin --ntasks=2 --pty sh" \
    "$small >pty-shell.json; $step >pty-step.json; sbatch --ntasks=2 job.sh"
wait_for_jobs
for name in salloc-shell salloc-step pty-shell pty-step batch-script batch-step; do
    same_price $name.json small.json || fail "$name: see $PWD/shells.log"
done

if srun --mpi=none --ntasks=2 $small 2>no-plugin.log; then
    fail "two unrelated copies ran without an error"
fi
grep -q -e "--mpi=$plugin" no-plugin.log || fail "the error does not advise --mpi=$plugin"
echo "ok: without a plugin, the error advises --mpi=$plugin"

# interrupt_and_finish NAME OPTION ARGUMENTS: run a jdcev command without a break, and then as two
# jobs of cluster.slurm. OPTION is the command's option for the folder in which it saves its work.
interrupt_and_finish() {
    local name=$1 option=$2 first second
    shift 2
    srun --mpi="$plugin" --ntasks=2 jdcev "$@" --json >"$name-whole.json" 2>"$name-whole.log"

    # The script asks for SIGTERM two minutes before its limit, so here it comes within a minute.
    first=$(run_job --ntasks=2 --time=3 "$here/cluster.slurm" "$@" "$option" "$name")
    [[ ! -s jdcev-$first.json ]] || fail "the $name was not interrupted: make it larger"
    grep -q CANCELLED "jdcev-$first.log" || fail "job $first failed before its time limit"
    echo "ok: the time limit stopped the $name in job $first"

    second=$(run_job --ntasks=2 --time=30 "$here/cluster.slurm" "$@" "$option" "$name")
    grep -q -e "Carrying on" -e '"reused": true' "jdcev-$second".{log,json} ||
        fail "job $second did not use the saved work"
    same_price "jdcev-$second.json" "$name-whole.json" || fail "job $second gave other prices"
}

awk 'BEGIN {
    print "id,maturity,coupon_rate,conversion_ratio"
    for (k = 0; k < 4000; k++) print k "," 3 + k / 2000 ",0.03," 60 + k / 200
}' >convertibles.csv
interrupt_and_finish book --checkpoint book ubs convertibles.csv
interrupt_and_finish price --checkpoint price ubs --method paper --mesh 160
