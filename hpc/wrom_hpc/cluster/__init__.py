"""This package writes SLURM scripts, runs scaling studies and checks a cluster's stack."""
