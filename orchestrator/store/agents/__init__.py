"""Stores circuits, plans and tasks."""
