"""Stores the runners that have connected."""

import time

import msgspec

from orchestrator.store.agents import health
from orchestrator.store.db.rows import Transaction, as_json, column, listed, scalar
from orchestrator.store.queries import attempts
from orchestrator.store.service import daemons
from orchestrator.store.service.lease import LeaseLost
from orchestrator.worker import processes
from protocol.cluster import Offer, RunnerView
from protocol.units import format_duration
from resilience import Circuit

HOST = "host:"  # A host's circuit has this before the host's name.
_SEEN_EVERY = 5  # Seconds between updates of last_seen, so most idle rounds write nothing.
_LONGEST_SILENCE = 30  # A connection that closes after more than this may have timed out.
_TIME_TO_RETURN = 10  # A runner that lives tries to connect again every 2 seconds.
_LACKS_RUNNERS = """coalesce(json_extract(a.scheduler_spec, '$.nodes'), 1) > (
    SELECT total(coalesce(json_extract(offer, '$.nodes'), 1)) FROM runners WHERE allocation = a.tag
)"""


def connect(db: Transaction, offer: Offer, now: float) -> int:
    """Record a runner's new connection, and return its session number."""
    session = 1 + (scalar(db, "SELECT session FROM runners WHERE id = ?", (offer.id,)) or 0)
    db.execute(
        "INSERT OR REPLACE INTO runners VALUES (?, ?, 'connected', ?, ?, ?)",
        (offer.id, session, offer.allocation, now, as_json(offer)),
    )
    sql = "UPDATE allocations SET state = 'active' WHERE tag = ? AND state = 'pending'"
    db.execute(sql, (offer.allocation,))
    return session


def renew(db: Transaction, runner_id: str, session: int, now: float) -> None:
    """Record that the runner is alive, or raise LeaseLost if this is not its current session."""
    sql = "SELECT last_seen FROM runners WHERE id = ? AND session = ? AND state = 'connected'"
    if (last_seen := scalar(db, sql, (runner_id, session))) is None:
        raise LeaseLost
    if abs(now - last_seen) > _SEEN_EVERY:
        db.execute("UPDATE runners SET last_seen = ? WHERE id = ?", (now, runner_id))


def disconnect(db: Transaction, runner_id: str, session: int, now: float | None = None) -> None:
    """Mark the runner as `away` if it has open attempts, and otherwise as `gone`.

    If it was heard from until now, the network worked, so note on which server it hung up.
    """
    current = "id = :id AND session = :session AND state = 'connected'"
    given = {"id": runner_id, "session": session, "now": now or time.time()}
    db.execute(
        f"""UPDATE runners SET last_seen = :now, offer = json_set(offer, '$.hung_up_on', :server)
        WHERE {current} AND :now - last_seen < {_LONGEST_SILENCE}""",
        given | {"server": processes.own_identity()},
    )
    db.execute(
        f"""UPDATE runners SET state = CASE WHEN EXISTS (
            SELECT 1 FROM attempts INDEXED BY attempts_open
            WHERE ended_at IS NULL AND runner_id = runners.id
        ) THEN 'away' ELSE 'gone' END
        WHERE {current}""",
        given,
    )


def dead(
    db: Transaction, silent_since: float, by_hand: bool, now: float | None = None
) -> list[str]:
    """Return the ids of the runners that should be treated as dead.

    Any runner is dead if it was `killed`. One in an allocation is also dead once that has ended,
    but never for its silence, since its jobs may still be running. Any other is dead if it was
    last seen before `silent_since` or, with `by_hand`, if it is disconnected.
    """
    found = column(
        db,
        """SELECT r.id FROM runners r LEFT JOIN allocations a ON a.tag = r.allocation
        WHERE r.state != 'gone' AND CASE WHEN a.id IS NOT NULL THEN a.state = 'ended'
            ELSE r.last_seen < ? OR ? AND r.state = 'away' END""",
        (silent_since, by_hand),
    )
    return sorted({*found, *killed(db, now or time.time())})


def killed(db: Transaction, now: float) -> list[str]:
    """Return the runners that hung up and did not come back, though their server kept listening.

    A dead runner's workers stop their jobs, so it is not named until those have had their grace.
    """
    sql = """SELECT id, last_seen, json_extract(offer, '$.hung_up_on') FROM runners
        WHERE state = 'away'"""
    away = db.execute(sql).fetchall()
    listening = (
        {one.process: one.started_at for one in daemons.living(db, "server")} if away else {}
    )
    found = []
    for runner_id, hung_up_at, server in away:
        grace = max((a.policy.grace for a in attempts.held_by(db, runner_id).values()), default=0)
        if listening.get(server, now) < hung_up_at < now - _TIME_TO_RETURN - grace:
            found.append(runner_id)
    return found


def mark_gone(db: Transaction, runner_ids: list[str]) -> None:
    sql = "UPDATE runners SET state = 'gone' WHERE id IN (SELECT value FROM json_each(?))"
    db.execute(sql, (listed(runner_ids),))


def any_present(db: Transaction) -> bool:
    """Return whether any runner is connected or may reconnect."""
    return bool(scalar(db, "SELECT 1 FROM runners WHERE state != 'gone'"))


def present(db: Transaction) -> list[Offer]:
    """Return the offers of the runners that are connected."""
    offers = column(db, "SELECT offer FROM runners WHERE state = 'connected'")
    return [msgspec.json.decode(offer, type=Offer) for offer in offers]


def scheduler_of(db: Transaction, runner: Offer) -> str | None:
    """Return the scheduler of the runner's allocation, if it is in one that orch asked for.

    An allocation that was planned for a scheduler's jobs, as in recovery, has that one's name.
    """
    sql = "SELECT scheduler FROM allocations WHERE tag = ?"
    name: str | None = scalar(db, sql, (runner.allocation,))
    return name


def host_of(db: Transaction, runner_id: str) -> str | None:
    sql = "SELECT json_extract(offer, '$.host') FROM runners WHERE id = ?"
    host: str | None = scalar(db, sql, (runner_id,))
    return host


def are_expected(db: Transaction, workflow_id: int) -> bool:
    """Return whether the workflow has asked Slurm for nodes from which no runner has come yet."""
    sql = f"""SELECT 1 FROM allocations a WHERE workflow_id = ? AND state != 'ended'
        AND NOT is_unwanted AND {_LACKS_RUNNERS}"""
    return bool(scalar(db, sql, (workflow_id,)))


def has_only_bad_hosts(db: Transaction, runner: Offer, now: float) -> bool:
    """Return whether every node of the runner's allocation has been set aside."""
    if runner.host not in (bad := hosts_set_aside(db, now)):
        return False
    sql = (
        "SELECT json_extract(offer, '$.host') FROM runners WHERE allocation = ? AND state != 'gone'"
    )
    lacking = f"SELECT 1 FROM allocations a WHERE tag = ? AND {_LACKS_RUNNERS}"
    tag = (runner.allocation,)
    return set(column(db, sql, tag)) <= set(bad) and not scalar(db, lacking, tag)


def blamed_hosts(db: Transaction) -> dict[str, Circuit]:
    """Return the circuit of each host that was set aside, and has not passed a probe since."""
    return {
        name.removeprefix(HOST): circuit
        for name, circuit in health.circuits(db).items()
        if name.startswith(HOST) and circuit.open_until is not None
    }


def hosts_set_aside(db: Transaction, now: float) -> list[str]:
    """Return the hosts that new allocations must avoid. One whose probe is due is left out."""
    return sorted(host for host, circuit in blamed_hosts(db).items() if circuit.is_open(now))


def why_set_aside(db: Transaction, now: float) -> dict[str, str]:
    """Say for each blamed host why it was set aside, and how it comes back."""
    found = {}
    for host, circuit in blamed_hosts(db).items():
        if circuit.is_paused(now):
            why = "it is paused"
        else:
            left = (circuit.open_until or 0) - now
            probe = f"A probe goes in {format_duration(left)}" if left > 0 else "A probe is due"
            why = f"{health.recent(db, HOST + host).last_error or 'its pause has ended'}. {probe}"
        found[host] = f"{why}. To use it now, run `orch agents reset {HOST}{host}`"
    return found


def every(db: Transaction, with_gone: bool) -> list[RunnerView]:
    """List the runners, each with its number of running jobs."""
    sql = """SELECT runner_id, count(*) FROM attempts INDEXED BY attempts_open
        WHERE ended_at IS NULL GROUP BY 1"""
    running = dict(db.execute(sql))
    rows = db.execute(
        "SELECT id, state, last_seen, offer FROM runners WHERE state != 'gone' OR ?", (with_gone,)
    )
    reasons, found = why_set_aside(db, time.time()), []
    for runner_id, state, seen, stored in rows:
        offer = msgspec.json.decode(stored)
        own = {"state": state, "last_seen": seen, "running_jobs": running.get(runner_id, 0)}
        own["set_aside"] = reasons.get(offer["host"])
        found.append(msgspec.convert(offer | own, RunnerView, strict=False))
    return found
