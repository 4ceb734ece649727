"""Connections, transactions, migrations and the SQL helpers that the rest of the store uses."""
