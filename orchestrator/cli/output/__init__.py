"""Writes results, progress and job output to the terminal."""
