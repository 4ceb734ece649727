"""Policies for calling things that fail. Nothing here knows of jobs or SQL."""
