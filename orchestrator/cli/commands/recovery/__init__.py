"""Commands that reset, recover and triage failed work."""
