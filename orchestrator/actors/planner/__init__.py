"""The planner: records what ended and decides what starts next, in one transaction."""
