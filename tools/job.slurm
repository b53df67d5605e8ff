#!/bin/bash
# Runs a case on a cluster: sbatch tools/job.slurm case.toml
# UNTESTED: the project's own tests have no Slurm. Submit it again to go on where it stopped.
#SBATCH --job-name=fcn-fem
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=32
#SBATCH --time=04:00:00
# Five minutes before the limit, SIGTERM makes the run write a checkpoint and stop.
#SBATCH --signal=TERM@300
set -euo pipefail

# Load your DOLFINx here, for example with "module load ..." or "conda activate fcn-fem".

# All ranks must see the compiled forms, and the results folder.
export XDG_CACHE_HOME="${XDG_CACHE_HOME:-$SLURM_SUBMIT_DIR/.cache}"
srun fcn-fem run "${1:-case.toml}" --resume
