#!/bin/bash
# A SLURM script for one run, which requeues itself at the time limit: sbatch run.sbatch JOB
#SBATCH --job-name=wrom
#SBATCH --ntasks=2
#SBATCH --time=01:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Load modules or activate wrom's environment here.
export OMP_NUM_THREADS=1

# With MPICH, plain srun starts unconnected copies. Open MPI's launcher gets no signal from SLURM,
# so the run also watches the clock: keep --max-time a little below --time.
launcher="srun --mpi=pmi2 --kill-on-bad-exit=1"
if [[ $(mpiexec --version) == *"Open MPI"* ]]; then launcher=mpiexec; fi
$launcher wrom run --max-time 59m "$@"
status=$?
if [ "$status" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt 20 ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
