"""Manage schedules, and turn their due windows into runs."""
