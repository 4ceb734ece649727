"""Holds all of orch's SQL. Functions take an open transaction, which the Store commits."""
