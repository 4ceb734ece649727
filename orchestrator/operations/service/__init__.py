"""Run, upgrade, check and maintain the long-running service."""
