"""Stores the definition of a workflow: its jobs, their policies and what they read and write."""
