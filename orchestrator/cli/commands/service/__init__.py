"""Commands that run, configure and maintain the service."""
