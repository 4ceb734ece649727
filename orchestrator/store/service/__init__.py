"""Stores what the service needs: the lease, daemons, notifications and upkeep."""
