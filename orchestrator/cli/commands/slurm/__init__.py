"""Commands for Slurm and runners."""
