"""Where state lives, and how the files that people write are read."""
