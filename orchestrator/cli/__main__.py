"""The entry point for `python -m orchestrator.cli`, which orch uses to start itself."""

from orchestrator.cli.main import main

main()
