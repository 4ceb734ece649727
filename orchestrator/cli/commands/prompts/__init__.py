"""Commands that manage prompts and AI tool profiles."""
