"""When a schedule is due, and what follows from that. All of it is pure, and is told the time."""
