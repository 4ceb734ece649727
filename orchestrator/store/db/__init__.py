"""Connections, transactions, migrations and the SQL helpers that every subject uses."""
