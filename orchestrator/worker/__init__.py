"""The process that runs commands. It imports the standard library only, to start quickly."""
