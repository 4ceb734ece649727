"""Claims the chosen jobs, and turns each into what a worker needs."""

import json
from functools import cache

from msgspec import structs

from config import gpus, process_limits
from orchestrator.actors.planner.functions import as_function_call
from orchestrator.actors.planner.packing import Choice
from orchestrator.actors.planner.preparing import Prepared, prepare
from orchestrator.actors.planner.recipes import recipes
from orchestrator.store import lifecycle
from orchestrator.store.cache import env_of
from orchestrator.store.db.rows import Transaction, as_json
from orchestrator.store.graph import environments
from orchestrator.store.lifecycle import Claimed, Logs
from orchestrator.store.queries import queues
from orchestrator.store.service import daemons
from orchestrator.worker.logs import unused
from protocol import lazy
from protocol.ai_runs import ORDER_VARIABLE
from protocol.messages import Call, Launch, Share
from protocol.status import Hook, WorkKind

_LOG_LIMIT_AT_HOME = 100 << 20
# Opening a log file by such a path would truncate it, and opening a pipe does not.
_REOPENS_A_STREAM = lazy.regex(r"/dev/std(out|err)|/fd/[12]\b")


def claim(
    db: Transaction,
    choices: list[Choice],
    home: str,
    is_packed: bool,
    runner_id: str | None,
    now: float,
) -> tuple[list[Launch], dict[int, Call]]:
    """Claim the chosen jobs. Return their launches, and their agent calls by attempt row id."""
    if not choices:
        return [], {}
    jobs, faults = prepare(db, lifecycle.claim_jobs(db, [choice.job_id for choice in choices]))
    if faults:
        choices = _without(db, choices, faults, now)
    workflows = {choice.queue.workflow_id for choice in choices}
    variables = {one: environments.as_json(db, one) for one in workflows}
    shares_gpus = {one for one in workflows if is_packed and queues.shares_gpus(db, one)}
    declared = cache(lambda one: tuple(env_of(db, one)))
    ambient = cache(lambda one: json.loads(variables[one]))
    url = daemons.api_url(db)
    cached = recipes(db, jobs.values())
    launches, calls, turns = [], {}, {}
    claims = []
    for choice in choices:
        job = jobs[choice.job_id].job
        logs = _log_paths(job)
        # A runner's job and a prefetched one leave it to their worker to find unused names.
        if runner_id is None and not choice.is_prefetched:
            logs = unused(logs)
        claims.append((job, choice.gpus, logs))
    attempt_row_ids = lifecycle.add_attempts(db, claims, runner_id, now)
    for choice, (job, _, logs), row_id in zip(choices, claims, attempt_row_ids, strict=True):
        turns[job.workflow_id], prepared = row_id, jobs[job.job_id]
        if prepared.call:
            calls[row_id] = prepared.call
        launch = _launch(prepared, row_id, choice, logs, variables[job.workflow_id], home)
        if job.job_id in cached:
            launch = structs.replace(launch, recipe=cached[job.job_id])
        if runner_id is None and job.process_limits not in (None, process_limits.OWN):
            launch = structs.replace(launch, process_limits=job.process_limits)
        queue, own = choice.queue, None
        is_wide = runner_id is not None and queue.num_nodes > 1  # It has its nodes' GPUs to itself.
        if job.workflow_id in shares_gpus and job.hook != Hook.ACTION and not is_wide:
            own = gpus.listed(choice.gpus)
            # A runner adds what its own kind of GPU needs.
            here = None if runner_id else gpus.selecting(own, ambient(job.workflow_id))
            launch.variables.update(here or {gpus.CUDA: choice.gpus})
        if runner_id:
            as_step, names = prepared.policy.as_step, declared(job.workflow_id)
            share = Share(max(1, queue.num_cpus), max(1, queue.num_nodes), own, as_step, names)
            launch = structs.replace(launch, share=share)
        if url:
            launch.variables.update(ORCH_API_URL=url, TORC_API_URL=url)
        launches.append(as_function_call(launch, prepared) if prepared.policy.python else launch)
    lifecycle.note_turns(db, turns)
    return launches, calls


def _without(
    db: Transaction, choices: list[Choice], faults: dict[int, str], now: float
) -> list[Choice]:
    """Fail the jobs that cannot start, and return the choices without them and their chains."""
    kept, is_dropped = [], False
    with lifecycle.settling(db, now):
        for choice in choices:
            if choice.is_prefetched_dependant and is_dropped:
                continue
            if is_dropped := choice.job_id in faults:
                lifecycle.fail_unstarted(db, choice.job_id, faults[choice.job_id])
            else:
                kept.append(choice)
    return kept


def _log_paths(job: Claimed) -> Logs:
    """Return the paths of the attempt's stdout and stderr logs."""
    attempt = f"r{job.run_id}_a{job.attempt_id}"
    if job.kind is WorkKind.HOOK:
        stem = f"{job.output_dir}/hooks/{job.name}_wf{job.workflow_id}_{attempt}"
    else:
        stem = f"{job.output_dir}/job_stdio/job_wf{job.workflow_id}_j{job.job_id}_{attempt}"
    mode = job.policy.stdio.mode
    if mode == "combined":
        return f"{stem}.log", f"{stem}.log"
    return (
        f"{stem}.o" if mode in ("separate", "no_stderr") else None,
        f"{stem}.e" if mode in ("separate", "no_stdout") else None,
    )


def _launch(
    prepared: Prepared, attempt_row_id: int, choice: Choice, logs: Logs, environment: str, home: str
) -> Launch:
    job, policy, folder, command = prepared.job, prepared.policy, prepared.folder, prepared.script
    variables = {"ORCH_HOME": home, "ORCH_NUM_CPUS": str(max(1, choice.queue.num_cpus))}
    if memory := job.memory_limit or choice.queue.memory:
        variables["ORCH_MEMORY_BYTES"] = str(memory)
    if job.kind is WorkKind.PROMPT or policy.folder:
        variables["WORKING_DIR"] = folder
    if policy.pty:
        # A pager would wait for a key that nobody is there to press.
        variables |= {"TERM": "xterm-256color", "PAGER": "cat", "GIT_PAGER": "cat"}
    variables |= (policy.env or {}) | job.identity()
    if order := prepared.order:
        variables[ORDER_VARIABLE] = as_json(order)
    stdout, stderr = logs
    log_limit = policy.max_log_size
    if log_limit is None and job.output_dir.startswith(f"{home}/"):
        log_limit = _LOG_LIMIT_AT_HOME
    return Launch(
        attempt_row_id=attempt_row_id,
        follows=attempt_row_id - 1 if choice.is_prefetched_dependant else None,
        queue_id=choice.queue.family,
        is_prefetched=choice.is_prefetched,
        command=command,
        folder=folder,
        umask=job.umask,
        environment=environment,
        variables=variables,
        stdout=stdout,
        stderr=stderr,
        delete_logs_on_success=policy.stdio.delete_on_success,
        timeout=job.timeout_secs,
        memory=job.memory_limit,
        stop_signal=policy.stop_signal,
        grace=policy.grace,
        wants_stderr=any(rule.stderr_matches for rule in policy.rules),
        pty=policy.pty,
        idle_timeout=policy.idle_timeout,
        wants_output=bool(policy.profile_retry and policy.profile_retry.on_output),
        sample_secs=policy.sample_secs,
        pipes_logs=bool(log_limit or order or _REOPENS_A_STREAM.search(command)),
        max_log_size=log_limit or None,
        prompt=prepared.prompt,
        output_files=tuple(prepared.output_files),
        # A terminal's text is parsed only once the planner has cleaned it.
        result="text" if policy.pty and policy.result else policy.result,
    )
