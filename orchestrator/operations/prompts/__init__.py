"""Manage prompts and AI tool profiles."""
