"""Says what to write in place of a key that belongs to another tool's workflow files."""

from orchestrator.spec.schema import JobSpec, Record, Resources, WorkflowSpec

_JOB_KEYS = {
    "needs depends dependencies deps requires after upstream dependsOn": (
        'In orch, list the jobs to wait for under "depends_on".'
    ),
    "run script cmd bash bash_command exec entrypoint": (
        'In orch, the shell text to run is "command".'
    ),
    "steps cmds commands": (
        'In orch, a job has one "command", which may have several lines. '
        'For separate steps, write several jobs and order them with "depends_on".'
    ),
    "cwd dir directory workdir working_dir working_directory": (
        'In orch, begin the "command" with `cd FOLDER &&`, or set "workspace", '
        "a folder in which jobs take turns."
    ),
    "id task_id label": 'In orch, a job is known by its "name".',
    "environment envs env_vars vars variables": 'In orch, environment variables go under "env".',
    "timeout timeout_minutes timeout_sec execution_timeout time_limit": (
        'In orch, write "timeout_secs", which also takes a duration such as 10m.'
    ),
    "retry_policy retry_strategy max_retries attempts": 'In orch, write "retries" or "retry".',
    "continue_on_error continue_on ignore_error ignore_errors": 'In orch, write "allow_failure".',
    "when preconditions only rules": 'In orch, a condition goes under "if".',
    "matrix strategy params": 'In orch, "parameters" makes a copy of the job for each value.',
    "with_items with_param foreach loop": 'In orch, write "for_each".',
    "runs_on tags": 'In orch, "labels" chooses the runners that may run a job.',
    "resources cpus threads memory mem gpus": (
        'In orch, list a set of resources under the workflow\'s "resource_requirements", '
        'and name it in the job\'s "resource_requirements".'
    ),
    "input inputs sources": 'In orch, name what a job reads under "input_files".',
    "output outputs artifacts generates": (
        'In orch, name what a job writes under "output_files", or keep its stdout with "result".'
    ),
    "image container": (
        'In orch, start the container in "command", or in "invocation_script", which wraps it.'
    ),
    "uses": 'orch has no ready-made steps. Give the job a "command", or call an "agent".',
}
_WORKFLOW_KEYS = {
    "steps tasks stages": 'In orch, the work is a list under "jobs", ordered by "depends_on".',
    "on schedule cron triggers schedule_interval": (
        "In orch, a schedule is not part of the file. "
        "Add one with `orch schedule add NAME --cron ... --workflow FILE`."
    ),
    "params arguments": 'In orch, the values that are given at the start are "inputs".',
    "vars": 'In orch, write "variables".',
    "environment": 'In orch, environment variables go under "env".',
    "defaults default default_args": 'In orch, write "job_defaults".',
    "cwd dir workdir working_dir working_directory": (
        'In orch, jobs run in the folder where you type `orch run`, or in their own "workspace".'
    ),
    "concurrency max_active_steps max_parallel": "In orch, pass the limit as `orch run -j N`.",
}
_RESOURCE_KEYS = {
    "cpu cpus cores threads": 'In orch, write "num_cpus".',
    "gpu gpus": 'In orch, write "num_gpus".',
    "time walltime": 'In orch, write "runtime".',
}
_POINTERS = {JobSpec: _JOB_KEYS, WorkflowSpec: _WORKFLOW_KEYS, Resources: _RESOURCE_KEYS}


def pointer_for(record: type[Record], key: str) -> str | None:
    """Return what does the work of another tool's key here, if the key is a known one."""
    for keys, pointer in _POINTERS.get(record, {}).items():
        if _folded(key) in _folded(keys).split():
            return pointer
    return None


def _folded(key: str) -> str:
    """Make `working-directory`, `working_directory` and `workingDirectory` the same."""
    return key.lower().replace("_", "").replace("-", "")
