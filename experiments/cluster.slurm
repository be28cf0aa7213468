#!/bin/bash
# The UBS bond on Mesh 256: ten sub-problems on 40 ranks, so two to six ranks share each one.
#
# NOT RUN ON A CLUSTER. The command has been run with mpirun on one machine, on smaller meshes.
# Set your own account, partition and environment, then: sbatch experiments/cluster.slurm

#SBATCH --job-name=jdcev
#SBATCH --ntasks=40
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
#SBATCH --output=jdcev-%j.log

set -euo pipefail

# Load DOLFINx 0.11 built on the cluster's own MPI here: `spack env activate jdcev`, for example.

# Compiled kernels are kept here, and every node must see it.
export XDG_CACHE_HOME="${SLURM_SUBMIT_DIR}/.cache"

# Compile on one rank, so that the others do not wait for it.
srun --ntasks=1 --nodes=1 jdcev price ubs --method paper --mesh 16 --steps-per-year 4

srun jdcev price ubs --method paper --mesh 256 --json >"ubs-${SLURM_JOB_ID}.json"
