"""Check, start, follow, cancel and inspect workflows and one-off runs."""
