#!/bin/bash
# A SLURM script for a scaling study inside one allocation: sbatch scale.sbatch JOB
#SBATCH --job-name=wrom-scale
#SBATCH --ntasks=2
#SBATCH --exclusive
#SBATCH --time=02:00:00

# Load modules or activate wrom's environment here.
export OMP_NUM_THREADS=1

ranks=1
for ((count = 2; count <= SLURM_NTASKS; count *= 2)); do ranks+=",$count"; done
launcher="srun --mpi=pmi2 --kill-on-bad-exit=1"
if [[ $(mpiexec --version) == *"Open MPI"* ]]; then launcher=mpiexec; fi
wrom scale "$@" --ranks "$ranks" --launcher "$launcher"
