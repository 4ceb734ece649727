"""Keeps an executor's idle workers, and picks the one that suits a launch."""

from collections.abc import Collection, Iterable

import trio

from orchestrator.actors.executor.workers import LinkedWorker
from protocol.messages import Pool

_PLAIN_IDLE_SECS = 5.0


class IdleWorkers:
    """The workers that wait for a launch, by the name of the pool whose process they keep."""

    def __init__(self) -> None:
        self._since: dict[str | None, dict[LinkedWorker, float]] = {}

    def __bool__(self) -> bool:
        return any(self._since.values())

    def add(self, worker: LinkedWorker) -> None:
        name = worker.pool.name if worker.pool else None
        self._since.setdefault(name, {})[worker] = trio.current_time()

    def take(self, pool: Pool | None, busy: Iterable[LinkedWorker]) -> LinkedWorker | None:
        """Return the best worker for a launch of this pool, or None if a new one is needed.

        That is one whose process fits. Failing that, a full pool has one of its own replaced.
        """
        if pool:
            own = self._usable(pool.name)
            fitting = (one for one in reversed(own) if one.pool and one.pool.key == pool.key)
            worker = next(fitting, None)
            if not worker and own and pool.size:
                working = sum(bool(one.pool and one.pool.name == pool.name) for one in busy)
                worker = next(iter(own)) if working + len(own) >= pool.size else None
            if worker:
                del own[worker]
                return worker
        plain = self._since.get(None, {})
        while plain:
            if (worker := plain.popitem()[0]).is_usable:
                return worker
        return None

    def take_expired(self, versions: Collection[str] | None, takes_all: bool) -> list[LinkedWorker]:
        """Return those that have waited too long, or whose pool is not among the `versions`."""
        expired, now = [], trio.current_time()
        for name, workers in list(self._since.items()):
            for worker, since in list(workers.items()):
                pool = worker.pool
                is_outdated = (
                    pool and pool.version and versions is not None and pool.version not in versions
                )
                if (
                    takes_all
                    or is_outdated
                    or now - since > (pool.idle_secs if pool else _PLAIN_IDLE_SECS)
                ):
                    del workers[worker]
                    expired.append(worker)
                elif not pool:
                    break  # The rest have waited less.
            if not workers:
                del self._since[name]
        return expired

    def _usable(self, name: str) -> dict[LinkedWorker, float]:
        workers = self._since.get(name, {})
        for dead in [one for one in workers if not one.is_usable]:
            del workers[dead]
        return workers
