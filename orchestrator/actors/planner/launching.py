"""Claims the chosen jobs, and turns each into what a worker needs."""

import re

from msgspec import structs

from config import process_limits
from orchestrator.actors.planner.packing import Choice
from orchestrator.store import lifecycle
from orchestrator.store.agents import plans
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import environments, prompting
from orchestrator.store.lifecycle import Claimed, Logs
from orchestrator.store.queries import queues
from orchestrator.store.service import daemons
from orchestrator.worker.logs import unused
from protocol.messages import Call, Launch
from protocol.status import Hook, WorkKind

_STRICT = "set -euo pipefail; "  # On the same line, so that bash's line numbers stay true.
_LOG_LIMIT_AT_HOME = 100 << 20
# Opening a log file by such a path would truncate it, and opening a pipe does not.
_REOPENS_A_STREAM = re.compile(r"/dev/std(out|err)|/fd/[12]\b")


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
    jobs = lifecycle.claim_jobs(db, [choice.job_id for choice in choices])
    choices = _startable(db, choices, jobs, now)
    workflows = {choice.queue.workflow_id for choice in choices}
    variables = {one: environments.as_json(db, one) for one in workflows}
    shares_gpus = {one for one in workflows if is_packed and queues.shares_gpus(db, one)}
    url = daemons.api_url(db)
    asked = plans.calls(db, _of_kind(jobs, WorkKind.AGENT_CALL))
    prompts = prompting.texts(db, _of_kind(jobs, WorkKind.PROMPT))
    launches, calls, turns = [], {}, {}
    outputs = queues.output_files(db, jobs)
    claims = [
        (jobs[one.job_id], one.gpus, _log_paths(jobs[one.job_id], is_here=runner_id is None))
        for one in choices
    ]
    attempt_row_ids = lifecycle.add_attempts(db, claims, runner_id, now)
    for choice, (job, _, logs), attempt_row_id in zip(
        choices, claims, attempt_row_ids, strict=True
    ):
        turns[job.workflow_id] = attempt_row_id
        if job.job_id in asked:
            calls[attempt_row_id] = asked[job.job_id]
        launch = _launch(job, attempt_row_id, choice, logs, variables[job.workflow_id], home)
        if job.job_id in prompts:
            launch = structs.replace(launch, prompt=prompts[job.job_id])
        if job.job_id in outputs:
            launch = structs.replace(launch, output_files=tuple(outputs[job.job_id]))
        if runner_id is None and job.process_limits not in (None, process_limits.OWN):
            launch = structs.replace(launch, process_limits=job.process_limits)
        if job.workflow_id in shares_gpus and job.hook != Hook.ACTION:
            launch.variables["CUDA_VISIBLE_DEVICES"] = choice.gpus
        if url:
            launch.variables.update(ORCH_API_URL=url, TORC_API_URL=url)
        launches.append(launch)
    lifecycle.note_turns(db, turns)
    return launches, calls


def _startable(
    db: Transaction, choices: list[Choice], jobs: dict[int, Claimed], now: float
) -> list[Choice]:
    """Fail the jobs whose stored form is damaged, and return the choices that remain."""
    faults = {key: fault for key, job in jobs.items() if (fault := job.policy.damage)}
    if not faults:
        return choices
    kept, is_dropped = [], False
    with lifecycle.settling(db, now):
        for choice in choices:
            if choice.is_prefetched_dependant and is_dropped:
                continue
            if is_dropped := choice.job_id in faults:
                note = f"its stored settings are damaged ({faults[choice.job_id]})"
                lifecycle.fail_unstarted(db, choice.job_id, f"{note}. Submit its file again")
            else:
                kept.append(choice)
    return kept


def _of_kind(jobs: dict[int, Claimed], kind: WorkKind) -> list[int]:
    return [job.job_id for job in jobs.values() if job.kind is kind]


def _log_paths(job: Claimed, is_here: bool) -> Logs:
    """Name the job's logs. A runner's worker checks by itself that the names are unused."""
    attempt = f"r{job.run_id}_a{job.attempt_id}"
    if job.kind is WorkKind.HOOK:
        stem = f"{job.output_dir}/hooks/{job.name}_wf{job.workflow_id}_{attempt}"
    else:
        stem = f"{job.output_dir}/job_stdio/job_wf{job.workflow_id}_j{job.job_id}_{attempt}"
    mode = job.policy.stdio.mode
    paths: Logs = (
        f"{stem}.o" if mode in ("separate", "no_stderr") else None,
        f"{stem}.e" if mode in ("separate", "no_stdout") else None,
    )
    if mode == "combined":
        paths = f"{stem}.log", f"{stem}.log"
    return unused(paths) if is_here else paths


def _launch(
    job: Claimed, attempt_row_id: int, choice: Choice, logs: Logs, environment: str, home: str
) -> Launch:
    policy = job.policy
    ours = {
        "WORKFLOW_ID": str(job.workflow_id),
        "RUN_ID": str(job.run_id),
        "JOB_ID": str(job.job_id),
        "JOB_NAME": job.name,
        "ATTEMPT_ID": str(job.attempt_id),
        "OUTPUT_DIR": job.output_dir,
        "WORKFLOW_SUBMISSION_DIR": job.folder,
        **(policy.variables or {}),
    }
    folder = policy.folder or job.folder
    variables = {"ORCH_HOME": home, "ORCH_NUM_CPUS": str(max(1, choice.queue.num_cpus))}
    if memory := job.memory_limit or choice.queue.memory:
        variables["ORCH_MEMORY_BYTES"] = str(memory)
    if job.kind is WorkKind.PROMPT or policy.folder:
        variables["WORKING_DIR"] = folder
    if policy.pty:
        # A pager would wait for a key that nobody is there to press.
        variables |= {"TERM": "xterm-256color", "PAGER": "cat", "GIT_PAGER": "cat"}
    variables |= policy.env or {}
    for name, value in ours.items():
        variables[f"ORCH_{name}"] = variables[f"TORC_{name}"] = value
    stdout, stderr = logs
    command = _with_invocation(job.command, policy.invocation_script)
    log_limit = policy.max_log_size
    if log_limit is None and job.output_dir.startswith(f"{home}/"):
        log_limit = _LOG_LIMIT_AT_HOME
    return Launch(
        attempt_row_id=attempt_row_id,
        follows=attempt_row_id - 1 if choice.is_prefetched_dependant else None,
        queue_id=job.queue_id,
        is_prefetched=choice.is_prefetched,
        command=_STRICT + command if policy.strict else command,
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
        pipes_logs=bool(log_limit or _REOPENS_A_STREAM.search(command)),
        max_log_size=log_limit or None,
    )


def _with_invocation(command: str, script: str | None) -> str:
    """Prefix the command with its invocation script.

    A script with any newline runs before the command. One without is a wrapper, which takes the
    command as its arguments.
    """
    if not script or not script.strip():
        return command
    return script.strip() + ("\n" if "\n" in script else " ") + command
