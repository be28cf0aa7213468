#!/bin/bash
# A jdcev command on 40 ranks. By default it prices the UBS bond on Mesh 256, with a checkpoint.
#
# Set your own account, partition and environment, then: sbatch experiments/cluster.slurm
# If the time limit stops the job, submit it again from the same folder, and it carries on.
# Arguments replace the command, as in: cluster.slurm book issuer.toml bonds.csv --checkpoint saved
# docs/clusters.md says how this script has been run: on one node, and not on a real cluster.

#SBATCH --job-name=jdcev
#SBATCH --ntasks=40
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --output=jdcev-%j.log
# At the time limit itself, srun kills its tasks at once. This gives them two minutes to save.
#SBATCH --signal=TERM@120

set -euo pipefail

# Load DOLFINx 0.11 built on the cluster's own MPI here: `spack env activate jdcev`, for example.

# Compiled kernels are kept here, and every node must see it.
export XDG_CACHE_HOME="${SLURM_SUBMIT_DIR}/.cache"

# Open MPI needs Slurm's PMIx plugin, and MPICH and Intel MPI usually need PMI-2, so the library is
# asked for its name. If your site advises another plugin, such as cray_shasta, write it here.
plugin=$(python -c '
import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print("pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2")')

(($#)) || set -- price ubs --method paper --mesh 256 --checkpoint checkpoint

# Compile on one rank, so that the others do not all compile the same kernels.
srun --mpi="$plugin" --ntasks=1 --nodes=1 \
    jdcev price ubs --method paper --mesh 16 --steps-per-year 4 >/dev/null

srun --mpi="$plugin" jdcev "$@" --json >"jdcev-${SLURM_JOB_ID}.json"
