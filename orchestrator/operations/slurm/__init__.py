"""Run workflows in Slurm allocations and on runners."""
