"""The tools that start and change work, for an AI that a person is working with."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import msgspec
import trio
from msgspec import structs
from pydantic import Field

from config.loading import LiveSettings
from config.text import read_text
from orchestrator.mcp.arguments import Id, Limit
from orchestrator.mcp.replies import ITEM_BYTES, PAGE_BYTES, Reply, page_from, paged, plain
from orchestrator.operations.agents import circuits
from orchestrator.operations.recovery import recovering
from orchestrator.operations.slurm import slurm
from orchestrator.operations.workflows import approvals, canceling, starting, submitting, viewing
from orchestrator.operations.workflows.checking import outline_of, parse_workflow
from orchestrator.recovery.sizing import parse_limits
from orchestrator.spec.graph import Graph
from orchestrator.spec.loading import load_workflow
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput
from protocol.recovery import RecoveryOptions

Multiplier = Annotated[float, Field(ge=1, le=1_000)]
Count = Annotated[int, Field(ge=1, lt=2**31)]
Spec = Annotated[str | dict[str, Any] | None, Field(description="The workflow: text, or an object")]
Inputs = Annotated[dict[str, Any] | None, Field(description="The value of each input, by name")]


@dataclass(frozen=True)
class ControlTools:
    """The tools that start and change work. Each public method is one tool."""

    store: Store
    settings: LiveSettings

    async def list_workflows(self, after: Id | None = None, limit: Limit = 50) -> Reply:
        """List the workflows, newest first. For the next page, pass next_after as after."""
        return paged("workflows", await viewing.list_workflows(self.store, after, limit + 1), limit)

    async def list_approvals(
        self, workflow_id: Id | None = None, after: Id | None = None, limit: Limit = 50
    ) -> Reply:
        """List the jobs that await approval. A job's note is its question.

        Only a person can answer one, with `orch approve JOB` or `orch reject JOB`. For the next
        page, pass next_after as after.
        """
        found = sorted(await approvals.waiting(self.store, workflow_id), key=lambda job: job.id)
        return paged("jobs", (job for job in found if job.id > (after or 0)), limit)

    async def list_agent_health(self, offset: Id = 0) -> Reply:
        """List the health of each agent, and of each circuit breaker in use.

        For the next page, pass next_offset as offset.
        """
        found = await circuits.list_health(self.store, self.settings.current())
        agents, next_offset = page_from(found, offset, 500)
        return {"agents": agents, "next_offset": next_offset}

    async def validate_workflow(
        self,
        spec: Spec = None,
        path: str | None = None,
        cwd: str | None = None,
        inputs: Inputs = None,
        offset: Id = 0,
        warnings_offset: Id = 0,
    ) -> Reply:
        """Check a workflow in Torc's format without running it, and return its jobs and warnings.

        Give either the workflow itself as spec, or the path of its file as path. cwd is the folder
        that it would run in. For more jobs, pass next_offset as offset. For more warnings, pass
        next_warnings_offset as warnings_offset.
        """
        outline = outline_of(await _read(spec, path, _folder(cwd), inputs))
        short = [structs.replace(job, depends_on=job.depends_on[:20]) for job in outline.jobs]
        jobs, next_offset = page_from(short, offset, 50, PAGE_BYTES - ITEM_BYTES)
        warnings, next_warning = page_from(outline.warnings, warnings_offset, 50, ITEM_BYTES)
        return {
            "name": plain(outline.name, 1_000),
            "job_count": len(outline.jobs),
            "jobs": jobs,
            "next_offset": next_offset,
            "warnings": warnings,
            "next_warnings_offset": next_warning,
        }

    async def submit_workflow(
        self,
        spec: Spec = None,
        path: str | None = None,
        cwd: str | None = None,
        max_parallel: Count | None = None,
        key: str | None = None,
        inputs: Inputs = None,
        after: Id | None = None,
        no_cache: bool = False,
    ) -> Reply:
        """Start a workflow, given as spec or as the path of its file, and return its id at once.

        Repeating a key returns the same workflow instead of starting another. after is the id of a
        workflow that must end first. no_cache runs jobs even if they could be cached.
        """
        settings, folder = self.settings.current(), _folder(cwd)
        here = starting.submitter_here(settings, os.path.join(folder, "output"))
        submitter = structs.replace(here, folder=folder, trigger="api")
        submission = starting.Submission(await _read(spec, path, folder, inputs), submitter)
        options = starting.RunOptions(max_parallel, after=after, no_cache=no_cache)
        workflow = await submitting.submit(self.store, settings, submission, options, key)
        return dict(plain(workflow), workflow_id=workflow.id)

    async def cancel_workflow(self, workflow_id: Id, force: bool = False) -> Reply:
        """Cancel a workflow and return its status. Jobs stay `running` until they have stopped.

        Jobs that have `always: true` still run, unless force is set.
        """
        await canceling.cancel_soon(self.store, workflow_id, None, force=force)
        return dict(plain(await viewing.workflow(self.store, workflow_id)))

    async def update_job_resources(
        self,
        job_id: Id,
        num_cpus: Count | None = None,
        memory: str | None = None,
        runtime: str | None = None,
    ) -> Reply:
        """Change a job's limits for its next attempt, and return its usage and limits.

        Write memory like 12g, and runtime like PT2H.
        """
        limits = parse_limits(memory, runtime, num_cpus)
        return dict(plain(await recovering.update_resources(self.store, job_id, limits)))

    async def recover_workflow(
        self,
        workflow_id: Id,
        dry_run: bool = False,
        memory_multiplier: Multiplier = 1.5,
        runtime_multiplier: Multiplier = 1.5,
        retry_unknown: bool = False,
        offset: Id = 0,
    ) -> Reply:
        """Raise the limits of the jobs that hit them, and run those jobs again.

        Returns the jobs that were retried and those left alone, without waiting for the retries.
        The counts cover every job. To list them all, use dry_run and pass next_offset as offset.
        """
        if offset and not dry_run:
            raise InvalidInput("offset: it pages through a dry run. Set dry_run, or leave it out.")
        options = RecoveryOptions(dry_run, memory_multiplier, runtime_multiplier, retry_unknown)
        done = await recovering.recover_in_background(
            self.store, self.settings, workflow_id, options
        )
        jobs, next_offset = page_from([*done.retried, *done.left_alone], offset, 200)
        retried = max(0, len(done.retried) - offset)
        return {
            "dry_run": dry_run,
            "orphans": done.orphans,
            "retried_count": len(done.retried),
            "left_alone_count": len(done.left_alone),
            "retried": jobs[:retried],
            "left_alone": jobs[retried:],
            "next_offset": next_offset if dry_run else None,
        }

    async def get_slurm_regeneration_plan(
        self,
        workflow_id: Id,
        account: str | None = None,
        profile: str | None = None,
        offset: Id = 0,
    ) -> Reply:
        """Return the Slurm allocations and scripts planned for a workflow's unfinished jobs.

        This is what `orch slurm regenerate` would request. It changes nothing. For the next page,
        pass next_offset as offset.
        """
        choices = slurm.Choices(account, profile, dry_run=True)
        found = await slurm.regenerate(
            self.store, self.settings.current(), workflow_id, choices, True
        )
        kept, next_offset = page_from(found.schedulers, offset, 50)
        return {"count": len(found.schedulers), "schedulers": kept, "next_offset": next_offset}


def _folder(cwd: str | None) -> str:
    folder = os.path.abspath(cwd or ".")
    if not os.path.isdir(folder):
        raise InvalidInput(f"cwd: {folder} is not a folder. Name one that exists.")
    return folder


async def _read(
    spec: str | dict[str, Any] | None, path: str | None, folder: str, inputs: Inputs
) -> Graph:
    """Parse a workflow that is to run in `folder`.

    A relative path is looked for in the server's own folder, and then in that one.
    """
    if (spec is None) == (path is None):
        raise InvalidInput("Give the workflow either as spec or as path.")
    if path is None:
        data = spec.encode() if isinstance(spec, str) else msgspec.json.encode(spec)
        return await trio.to_thread.run_sync(parse_workflow, data, "spec", folder, inputs)
    file = os.path.abspath(path if os.path.lexists(path) else os.path.join(folder, path))
    if not os.path.isfile(file):  # Never a pipe, such as this server's own stdin.
        raise InvalidInput(f"{path} is not a file. Check the path.")
    return await trio.to_thread.run_sync(
        lambda: load_workflow(read_text(Path(file)), file, Path(folder), os.environ, inputs)
    )
