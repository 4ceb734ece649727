"""Starts the health check of each circuit whose cooldown has ended, within a planning round."""

import os
from contextlib import suppress

from msgspec import structs

from config.settings import HealthCheck, Settings
from orchestrator.store import lifecycle
from orchestrator.store.agents import health
from orchestrator.store.db.named_tables import PROFILES
from orchestrator.store.db.rows import Transaction
from orchestrator.store.lifecycle import StoredCheck
from orchestrator.store.queries import workflows
from protocol.errors import NotFound
from protocol.messages import Launch
from resilience import sources


class HealthChecks:
    """The health checks of one round."""

    def __init__(self, db: Transaction, settings: Settings, home: str) -> None:
        self.stored: dict[str, StoredCheck] = lifecycle.stored_checks(db)
        self._db = db
        self._settings = settings
        self._home = home

    def add_due(self, now: float) -> None:
        """Add a job for each check that is due, and remove those that are no longer wanted."""
        due = self._due(now)
        for name, one in list(self.stored.items()):
            if not one.is_claimed and not (
                name in due and lifecycle.is_check_waiting(self._db, one)
            ):
                lifecycle.remove_check(self._db, self.stored.pop(name).workflow_id)
        for name in sorted(due.keys() - self.stored.keys()):
            lifecycle.add_check(self._db, name, due[name], self._folder(name, due[name]), now)
        if due:
            self.stored = lifecycle.stored_checks(self._db)

    def with_commands(self, launches: list[Launch]) -> list[Launch]:
        """Return the launches, with the command filled in for each check that is one."""
        names = {str(one.workflow_id): name for name, one in self.stored.items()}
        checked = ((one, names.get(one.variables["ORCH_WORKFLOW_ID"])) for one in launches)
        return [self._with_command(one, name) if name else one for one, name in checked]

    def drop_events(self) -> None:
        for one in self.stored.values():
            lifecycle.drop_check_events(self._db, one.workflow_id)

    def _due(self, now: float) -> dict[str, HealthCheck]:
        settings = self._settings
        breakers = {name: agent.circuit_breaker for name, agent in settings.agents.items()}
        return {
            name: breaker.health_check
            for name, breaker in (*breakers.items(), *settings.circuits.items())
            if breaker.health_check
            and not (name in settings.agents and settings.fault_of(name))
            and sources.for_circuit(name, settings.gate(name)).is_check_due(
                health.circuit(self._db, name), now
            )
        }

    def _folder(self, name: str, check: HealthCheck) -> str:
        """Return where a check runs. An agent may need its caller's folder in order to start."""
        if (agent := self._settings.agents.get(name)) and agent.cwd:
            return agent.cwd
        if check.action and (caller := health.recent(self._db, name).workflow_id):
            with suppress(NotFound):
                if os.path.isdir(folder := workflows.get(self._db, caller).folder):
                    return folder
        return os.path.dirname(self._settings.source or "") or self._home

    def _with_command(self, launch: Launch, name: str) -> Launch:
        check = self._settings.gate(name).health_check
        if not (check and check.command):
            return launch
        profile = PROFILES.look_up(self._db, name)
        owner = self._settings.agents.get(name) or (profile.spec if profile else None)
        variables = (owner.env if owner else {}) | launch.variables
        return structs.replace(launch, command=check.command, variables=variables)
