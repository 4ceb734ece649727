"""An orchestrator that keeps work running through failure."""
