"""Slurm: its commands, batch scripts, profiles, and the planning of allocations."""
