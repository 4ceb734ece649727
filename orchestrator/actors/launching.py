"""Claims the chosen jobs, and turns each into what a worker needs."""

from orchestrator.actors.packing import Choice
from orchestrator.store import claiming, daemons, plans
from orchestrator.store.claiming import Claimed
from orchestrator.store.rows import Transaction
from protocol.messages import Call, Launch
from protocol.status import Hook


def claim(
    db: Transaction,
    choices: list[Choice],
    home: str,
    is_packed: bool,
    runner_id: str | None,
    now: float,
) -> tuple[list[Launch], dict[int, Call]]:
    """Return the launches, and by ticket the calls that agents' actors must complete them with."""
    if not choices:
        return [], {}
    jobs = claiming.claim(db, [choice.job_id for choice in choices])
    workflows = {choice.queue.workflow_id for choice in choices}
    environments = {one: claiming.environment(db, one) for one in workflows}
    shares_gpus = {one for one in workflows if is_packed and claiming.shares_gpus(db, one)}
    url = daemons.api_url(db)
    asked = plans.calls(db, [choice.job_id for choice in choices if choice.queue.agent])
    launches, calls, turns = [], {}, {}
    for choice in choices:
        job = jobs[choice.job_id]
        ticket = claiming.open_attempt(db, job, choice.gpus, _log_paths(job), runner_id, now)
        turns[job.workflow_id] = ticket
        if job.job_id in asked:
            calls[ticket] = asked[job.job_id]
        launch = _launch(job, ticket, choice, environments[job.workflow_id], home)
        if job.workflow_id in shares_gpus and job.hook != Hook.ACTION:
            launch.variables["CUDA_VISIBLE_DEVICES"] = choice.gpus
        if url:
            launch.variables.update(ORCH_API_URL=url, TORC_API_URL=url)
        launches.append(launch)
    claiming.note_turns(db, turns)
    return launches, calls


def _log_paths(job: Claimed) -> tuple[str | None, str | None]:
    attempt = f"r{job.run_id}_a{job.attempt_id}"
    if job.hook:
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


def _launch(job: Claimed, ticket: int, choice: Choice, environment: str, home: str) -> Launch:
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
    variables = {"ORCH_HOME": home, **(policy.env or {})}
    for name, value in ours.items():
        variables[f"ORCH_{name}"] = variables[f"TORC_{name}"] = value
    stdout, stderr = _log_paths(job)
    return Launch(
        ticket=ticket,
        lane=job.queue_id,
        is_spare=choice.is_spare,
        command=_with_invocation(job.command, policy.invocation_script),
        folder=job.folder,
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
    )


def _with_invocation(command: str, script: str | None) -> str:
    """One line is a wrapper that takes the command as arguments. More lines run before it."""
    if not script or not (script := script.strip()):
        return command
    return script + ("\n" if "\n" in script else " ") + command
