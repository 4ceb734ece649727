"""Stores Slurm schedulers, allocations and runners."""
