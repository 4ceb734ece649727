"""Call agents, and inspect their circuits, plans and dead letters."""
