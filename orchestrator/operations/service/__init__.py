"""Run, check and maintain the long-running service."""
