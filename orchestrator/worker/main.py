"""The worker's main loop: take a command from the socket on stdin, run it, record it, answer."""

from __future__ import annotations

import os
import resource
import sys
import time
from contextlib import suppress

from orchestrator.worker import ai_runs, processes, products
from orchestrator.worker.exchange import Reply
from orchestrator.worker.link import Environment, Link
from orchestrator.worker.logs import Logs
from orchestrator.worker.spawning import CannotStart, spawn, variables_of
from orchestrator.worker.spool import Record, Spool, encode
from orchestrator.worker.watching import Watch

TYPE_CHECKING = False
if TYPE_CHECKING:
    from orchestrator.worker.residence import Residence
    from orchestrator.worker.terminal import Terminal
    from protocol.messages import Launch

_TAIL_BYTES = 16 << 10
_MOST_NAMED = 100


def main() -> None:
    """Run a worker. Its arguments are the spool's path and a limit on open files."""
    spool, open_files = sys.argv[1:]
    # Commands inherit both of these: an empty stdin, and the user's own limit on open files.
    link = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (int(open_files), most_files))
    processes.become_subreaper()
    Worker(Link(link), Spool(spool)).serve()


class Worker:
    """Runs commands one at a time, and records each in its spool."""

    def __init__(self, link: Link, spool: Spool, permit: str | None = None) -> None:
        """Without a `permit`, the worker goes by the one that the link is given."""
        self._link = link
        self._spool = spool
        self._permit = permit
        self._residence: Residence | None = None
        self._identity = processes.own_identity()

    def serve(self) -> None:
        """Run commands until there are no more, or until this worker must retire."""
        while taken := self._link.take(self._residence.resident if self._residence else None):
            record = self._run(*taken)
            may_go_on = record.pop("may_go_on", False) and not record["is_last"]
            line = encode(record)
            with suppress(OSError):  # With the disk full, the supervisor must still hear of it.
                self._spool.append(line)
            self._link.answer(line, may_go_on)
            if record["is_last"]:
                break
            if self._residence:
                self._residence.retire_if_due(taken[0])
        if self._residence:
            self._residence.vacate()

    def _run(self, launch: Launch, environment: Environment) -> Record:
        outcome: Record = {"ticket": launch.attempt_row_id, "started_at": time.time()}
        started = outcome | {"grace": launch.grace, "worker": self._identity}
        try:
            write = self._spool.restart_with if launch.clears_spool else self._spool.append
            write(encode({"started": started}))
        except OSError as error:
            return _declined(launch, f"cannot write {self._spool.path}: {error.strerror}")
        if not os.access(self._permit or self._link.permit, os.F_OK):
            return _declined(launch, "another supervisor has taken over")
        logs = Logs(launch)
        recipe = _before_cached_run(launch)
        is_for_agent = launch.exchange and not (launch.pool and launch.pool.runs_python)
        reply = Reply(launch.exchange) if launch.exchange and is_for_agent else None
        has_leftovers = False
        continues = self._link.signals.continues
        try:
            if launch.pool:
                fields, reply = self._call(launch, environment, logs)
            else:
                fields, has_leftovers = self._execute(launch, environment, logs, reply)
        except CannotStart as error:
            if error.is_host_fault:
                logs.delete()
                return _declined(launch, str(error), error.full_folder)
            fields = {"exit_code": error.exit_code, "cause": "unknown", "error": str(error)}
        outcome |= fields
        if launch.is_in_allocation and self._link.signals.continues != continues:
            outcome["is_in_doubt"] = True
        if ai_runs.is_driven(launch):
            outcome["report_json"] = ai_runs.take_report(self._spool)
        if reply:
            reply.amend(outcome, launch.stdout)
        if self._residence:
            self._residence.end_if_crashed()
        has_succeeded = outcome["cause"] is None and (not reply or reply.reports_success())
        if has_succeeded:
            outcome |= self._check_success(launch, environment, logs, recipe)
            has_succeeded = not (outcome["cause"] or outcome.get("missing_outputs"))
        if not has_succeeded:
            products.discard(self._spool)
        outcome |= _settle_logs(launch, logs, has_succeeded)
        # Processes that a job left running would count towards the next job, so the worker retires.
        is_last = has_leftovers or self._link.signals.told_to_end
        may_go_on = has_succeeded and "additions" not in outcome  # Dependants wait for those too.
        ended = outcome | {"ended_at": time.time()}
        return {"ended": ended, "is_last": is_last, "may_go_on": may_go_on}

    def _execute(
        self, launch: Launch, environment: Environment, logs: Logs, reply: Reply | None
    ) -> tuple[Record, bool]:
        """Run a command. Return its outcome's fields, and whether it left processes behind."""
        if self._residence:
            self._residence.vacate()
        terminal = _new_terminal() if launch.pty else None
        try:
            pid = spawn(launch, environment, self._spool, reply, terminal, logs)
            watch = Watch(pid, launch, self._spool, self._link, reply, terminal, logs)
            return watch.until_ended(), watch.has_leftovers
        finally:
            if terminal:
                terminal.close()

    def _call(self, launch: Launch, environment: Environment, logs: Logs) -> tuple[Record, Reply]:
        if not self._residence:
            from orchestrator.worker.residence import Residence  # Most workers never need one.

            self._residence = Residence(self._link, self._spool)
        return self._residence.call(launch, environment, logs)

    def _check_success(
        self, launch: Launch, environment: Environment, logs: Logs, recipe: Record | None
    ) -> Record:
        """Return the fields for what a command that exited with 0 gave, or failed to give."""
        if launch.output_files and (missing := self._missing_outputs(launch, environment)):
            return {"missing_outputs": missing}
        try:
            stdout, is_answer = bytes(logs.captured), ai_runs.is_driven(launch)
            if launch.pty and launch.result and launch.stdout:
                stdout = products.read_log(launch.stdout)
            found = products.collect(self._spool, launch.result, stdout, is_answer)
        except ValueError as error:
            return {"cause": "unknown", "error": str(error)}
        if recipe and "additions" not in found:
            from orchestrator.worker.caching import after_success

            found["recipe"] = after_success(recipe)
        return found

    def _missing_outputs(self, launch: Launch, environment: Environment) -> list[str]:
        from orchestrator.worker import outputs  # Most workers never need it.

        def pause(seconds: float) -> bool:
            self._link.wait(seconds)
            is_stopped = self._spool.stop_request(launch.attempt_row_id)
            return not (is_stopped or self._link.signals.told_to_end)

        given = variables_of(launch, environment).items()
        variables = {os.fsdecode(name): os.fsdecode(value) for name, value in given}
        return outputs.missing(launch.output_files, launch.folder, variables, pause)[:_MOST_NAMED]


def _before_cached_run(launch: Launch) -> Record | None:
    if not launch.recipe:
        return None
    from orchestrator.worker.caching import before_run  # It is slow to import.

    return before_run(launch.recipe)  # type: ignore[arg-type]


def _new_terminal() -> Terminal:
    from orchestrator.worker.terminal import Terminal  # Most workers never need one.

    return Terminal()


def _settle_logs(launch: Launch, logs: Logs, has_succeeded: bool) -> Record:
    """Close the logs, or delete those of a success if asked. Return what the planner needs."""
    logs.read()
    found: Record = {"logs": (launch.stdout, launch.stderr)} if logs.is_renamed else {}
    if launch.wants_stderr and launch.stderr and not has_succeeded:
        found["stderr_tail"] = _tail(launch.stderr)
    if launch.wants_output:
        paths = filter(None, dict.fromkeys((launch.stdout, launch.stderr)))
        found["output_tails"] = list(map(_tail, paths))
    if not has_succeeded and logs.are_on_a_full_disk():
        found["met_full_disk"] = True
    if launch.delete_logs_on_success and has_succeeded:
        logs.delete()
    logs.close()
    return found


def _declined(launch: Launch, fault: str, full_folder: str | None = None) -> Record:
    """Give a launch back. A full disk of logs is its workflow's trouble, and not the machine's."""
    cause = {"full_folder": full_folder} if full_folder else {"fault": fault}
    return {"declined": launch.attempt_row_id, "is_last": True, **cause}


def _tail(path: str) -> str:
    with suppress(OSError), open(path, "rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
        return file.read(_TAIL_BYTES).decode(errors="replace")
    return ""
