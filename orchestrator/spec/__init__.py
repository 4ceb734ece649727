"""Turns a workflow file into a checked graph of jobs."""
