"""Reset, retry, recover and triage failed work."""
