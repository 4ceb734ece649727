"""`python -m orchestrator.cli`, which is how orch starts a copy of itself."""

from orchestrator.cli.main import main

main()
