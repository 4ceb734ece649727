"""Helpers that operations of several subjects use."""
