"""SLURM scripts, scaling studies and checks of a site's stack."""
