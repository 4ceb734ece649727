"""Diagnosis and triage: pure judgements about failed jobs."""
