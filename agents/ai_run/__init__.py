"""The driver of an AI run. protocol/ai_runs.py says what it is told, and what it reports."""
