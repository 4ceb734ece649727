"""Each thing that a user can ask for, written once for every door."""
