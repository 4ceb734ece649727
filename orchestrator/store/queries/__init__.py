"""Reads workflows, jobs, attempts, queues and events."""
