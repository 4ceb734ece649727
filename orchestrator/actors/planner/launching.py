"""Claims the chosen jobs, and turns each into what a worker needs."""

from msgspec import structs

from orchestrator.actors.planner.packing import Choice
from orchestrator.store import lifecycle
from orchestrator.store.agents import plans
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import environments, prompting
from orchestrator.store.lifecycle import Claimed, Logs
from orchestrator.store.queries import queues
from orchestrator.store.service import daemons
from protocol.messages import Call, Launch
from protocol.status import Hook, WorkKind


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
    workflows = {choice.queue.workflow_id for choice in choices}
    variables = {one: environments.as_json(db, one) for one in workflows}
    shares_gpus = {one for one in workflows if is_packed and queues.shares_gpus(db, one)}
    url = daemons.api_url(db)
    asked = plans.calls(db, _of_kind(jobs, WorkKind.AGENT_CALL))
    prompts = prompting.texts(db, _of_kind(jobs, WorkKind.PROMPT))
    launches, calls, turns = [], {}, {}
    claims = [(jobs[one.job_id], one.gpus, _log_paths(jobs[one.job_id])) for one in choices]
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
        if job.workflow_id in shares_gpus and job.hook != Hook.ACTION:
            launch.variables["CUDA_VISIBLE_DEVICES"] = choice.gpus
        if url:
            launch.variables.update(ORCH_API_URL=url, TORC_API_URL=url)
        launches.append(launch)
    lifecycle.note_turns(db, turns)
    return launches, calls


def _of_kind(jobs: dict[int, Claimed], kind: WorkKind) -> list[int]:
    return [job.job_id for job in jobs.values() if job.kind is kind]


def _log_paths(job: Claimed) -> Logs:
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
        **(policy.variables or {}),
    }
    folder = policy.folder or job.folder
    variables = {"ORCH_HOME": home}
    if job.kind is WorkKind.PROMPT or policy.folder:
        variables["WORKING_DIR"] = folder
    if policy.pty:
        # A pager would wait for a key that nobody is there to press.
        variables |= {"TERM": "xterm-256color", "PAGER": "cat", "GIT_PAGER": "cat"}
    variables |= policy.env or {}
    for name, value in ours.items():
        variables[f"ORCH_{name}"] = variables[f"TORC_{name}"] = value
    stdout, stderr = logs
    return Launch(
        attempt_row_id=attempt_row_id,
        follows=attempt_row_id - 1 if choice.is_prefetched_dependant else None,
        queue_id=job.queue_id,
        is_prefetched=choice.is_prefetched,
        command=_with_invocation(job.command, policy.invocation_script),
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
    )


def _with_invocation(command: str, script: str | None) -> str:
    """Prefix the command with its invocation script.

    A one-line script is a wrapper that takes the command as arguments. A longer one runs before it.
    """
    if not script or not (script := script.strip()):
        return command
    return script + ("\n" if "\n" in script else " ") + command
