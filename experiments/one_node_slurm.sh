#!/bin/bash
# Run a command against a Slurm cluster of one node and two cores, which lasts only for that command:
#
#   experiments/one_node_slurm.sh srun --mpi=pmi2 -n 2 jdcev price ubs --method paper
#
# It needs root, and these of Debian's packages, none of which brings an MPI of its own:
#
#   apt-get install --no-install-recommends slurmctld slurmd slurm-client libpmix-dev iproute2
#
# The cluster has no authentication, so it runs in a network namespace that nothing else can reach.

set -euo pipefail

fail() {
    echo "error: $*" >&2
    exit 1
}

if [[ "${1:-}" != --in-namespace ]]; then
    (($#)) || fail "give the command to run, such as: $0 sinfo"
    ((EUID == 0)) || fail "Slurm's daemons and the network namespace need root"
    for program in slurmctld slurmd srun ip unshare; do
        command -v "$program" >/dev/null || fail "$program is missing: see the top of $0"
    done
    exec unshare --net --uts "$0" --in-namespace "$@"
fi
shift

hostname localhost
ip link set lo up
# Slurm resolves no name, not even localhost, unless some other interface has an address.
ip link add slurm0 type veth peer name slurm1
ip address add 192.0.2.1/24 dev slurm0
ip link set slurm0 up
ip link set slurm1 up

state=$(mktemp -d)
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONFIGURATION
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/pgid
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
LaunchParameters=use_interactive_step
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=trial Nodes=localhost Default=YES
CONFIGURATION
mkdir "$state/controller" "$state/node"

daemons=()
stop() {
    timeout 10 scancel --partition=trial || true
    for _ in {1..40}; do
        [[ -n "$(timeout 10 squeue --noheader)" ]] || break
        sleep 1
    done
    kill "${daemons[@]}" 2>/dev/null || true
    wait "${daemons[@]}" || true
    rm -rf "$state"
}
trap stop EXIT

for daemon in slurmctld slurmd; do
    # In a session of their own, they get no Ctrl-C, and their tasks inherit no terminal.
    setsid "$daemon" -D </dev/null >"$state/$daemon.log" 2>&1 &
    daemons+=($!)
done
for _ in {1..30}; do
    if [[ "$(sinfo --noheader --format=%t 2>/dev/null)" == idle ]]; then
        "$@"
        exit
    fi
    sleep 1
done
tail "$state"/*.log >&2
fail "the node did not come up: the ends of the daemons' logs are above"
