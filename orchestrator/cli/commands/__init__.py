"""The commands, by subject. Each parses its arguments, calls an operation and prints."""
