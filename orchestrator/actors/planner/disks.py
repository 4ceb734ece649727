"""Holds back the workflows whose logs are on a full disk, and lets the others go on."""

import logging
from collections.abc import Mapping

from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import attempts
from orchestrator.worker.logs import is_full

log = logging.getLogger(__name__)

_RETRY_SECS = 2.0


class FullDisks:
    """Remembers, for one host, the workflows whose jobs its workers declined for lack of space."""

    def __init__(self) -> None:
        self._held: dict[int, tuple[str, float]] = {}  # A folder and a time, by workflow id.
        self._logged: str | None = None

    def note(
        self, db: Transaction, declined: Mapping[int, str], runner_id: str | None, now: float
    ) -> None:
        """Hold the workflows of these attempts, which must still be open."""
        for attempt in attempts.held_by(db, runner_id).values() if declined else ():
            if folder := declined.get(attempt.attempt_row_id):
                self._held[attempt.workflow_id] = folder, now + _RETRY_SECS
                if folder != self._logged:
                    self._logged = folder
                    log.error("Starting no job that logs to %s: its disk is full", folder)

    def workflow_ids(self, now: float) -> set[int]:
        """Return the workflows that are still held.

        A quota or a runner's own disk cannot be seen from here, so those are simply tried again.
        """
        self._held = {
            workflow_id: (folder, retry_at)
            for workflow_id, (folder, retry_at) in self._held.items()
            if now < retry_at or is_full(folder)
        }
        return set(self._held)
