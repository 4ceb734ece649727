"""Commands that run and inspect workflows and one-off runs."""
