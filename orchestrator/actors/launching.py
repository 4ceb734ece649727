"""Turns a claimed job into what a worker needs: a command, variables and log files."""

from orchestrator.store.claiming import Claimed
from protocol.messages import Launch


def log_paths(job: Claimed) -> tuple[str | None, str | None]:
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


def build_launch(job: Claimed, ticket: int, gpus: str, environment: str, home: str) -> Launch:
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
    if gpus:
        variables["CUDA_VISIBLE_DEVICES"] = gpus
    stdout, stderr = log_paths(job)
    return Launch(
        ticket=ticket,
        lane=job.queue_id,
        command=_with_invocation(job.command, policy.invocation_script),
        folder=job.folder,
        environment=environment,
        variables=variables,
        stdout=stdout,
        stderr=stderr,
        delete_logs_on_success=policy.stdio.delete_on_success,
        timeout=job.timeout_secs,
        memory=job.memory_limit,
        stop_signal=policy.stop_signal,
        grace=policy.grace,
    )


def _with_invocation(command: str, script: str | None) -> str:
    """One line is a wrapper that takes the command as arguments. More lines run before it."""
    if not script or not (script := script.strip()):
        return command
    return script + ("\n" if "\n" in script else " ") + command
