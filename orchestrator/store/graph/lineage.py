"""Reads each job's definition, inputs and outputs, to tell whether its result is out of date."""

from collections import defaultdict
from typing import Any

from msgspec import Struct

from orchestrator.store.db.rows import Transaction, column, comparable, select
from orchestrator.store.graph.policy import read_policy
from protocol.status import ENDED, FAILURES, JobStatus


class FileUse(Struct, frozen=True):
    """A file that a job reads or writes."""

    job_id: int
    path: str
    is_output: bool
    since: float | None  # When the job last read it. None if the job has not run.


# A job that updates something in place has seen it as it was when the job ended.
# One that was taken from the cache saw it when it became ready.
_SINCE = """iif(j.reason = 'cached', j.ready_at, (SELECT CASE WHEN EXISTS (
        SELECT 1 FROM job_{kind} o WHERE o.job_id = j.id AND o.{key} = u.{key} AND o.is_output
    ) THEN ended_at ELSE started_at END
    FROM attempts WHERE job_id = j.id ORDER BY id DESC LIMIT 1))"""
_HAS_ENDED = f"j.status {ENDED} AND j.status != {JobStatus.DISABLED}"


def names(db: Transaction, workflow_id: int) -> dict[int, str]:
    """Return the names of the workflow's jobs by id, leaving out hooks."""
    sql = "SELECT id, name FROM jobs WHERE workflow_id = ? AND hook = '' ORDER BY id"
    return dict(db.execute(sql, (workflow_id,)))


def definitions(db: Transaction, workflow_id: int) -> dict[int, Any]:
    """Return, by job id, the parts of each job's definition that can affect its result.

    For a job that failed, these include its time and memory limits.
    """
    inputs = defaultdict(set)
    for job_id, name in db.execute(
        """SELECT job_id, path FROM files JOIN job_files ON file_id = id
        WHERE workflow_id = :id AND NOT is_output
        UNION ALL SELECT job_id, id FROM user_data JOIN job_user_data ON user_data_id = id
        WHERE workflow_id = :id AND NOT is_output""",
        {"id": workflow_id},
    ):
        inputs[job_id].add(name)
    rows = db.execute(
        f"""SELECT j.id, j.policy, j.command, t.payload, j.is_disabled, p.text,
            json_extract(w.spec, '$.env'),
            CASE WHEN j.status {FAILURES}
                THEN json_array(timeout_secs, memory_limit) END
        FROM workflows w JOIN jobs j ON j.workflow_id = w.id LEFT JOIN tasks t ON t.job_id = j.id
        LEFT JOIN job_prompts p ON p.job_id = j.id
        WHERE w.id = ? AND j.hook = ''""",
        (workflow_id,),
    )
    return {
        job_id: (comparable(read_policy(policy).bearing_on_the_result()), inputs[job_id], rest)
        for job_id, policy, *rest in rows
    }


def file_uses(db: Transaction, workflow_id: int) -> list[FileUse]:
    """Return the files that the workflow's ended jobs read or write."""
    return select(
        db,
        FileUse,
        f"""SELECT u.job_id, f.path, u.is_output,
            {_SINCE.format(kind="files", key="file_id")} AS since
        FROM files f JOIN job_files u ON u.file_id = f.id JOIN jobs j ON j.id = u.job_id
        WHERE f.workflow_id = ? AND {_HAS_ENDED}""",
        (workflow_id,),
    )


def readers_of_changed_data(db: Transaction, workflow_id: int) -> list[tuple[int, str]]:
    """Return (job id, data name) for user data that has changed since an ended job read it."""
    return db.execute(
        f"""SELECT u.job_id, d.name FROM user_data d
        JOIN job_user_data u ON u.user_data_id = d.id JOIN jobs j ON j.id = u.job_id
        WHERE d.workflow_id = ? AND NOT u.is_output AND {_HAS_ENDED}
            AND d.updated_at > {_SINCE.format(kind="user_data", key="user_data_id")}""",
        (workflow_id,),
    ).fetchall()


def clear_ephemeral_data(db: Transaction, workflow_id: int) -> list[int]:
    """Set the workflow's ephemeral user data to null, and return the jobs that write it."""
    chosen = "SELECT id FROM user_data WHERE workflow_id = ? AND is_ephemeral"
    db.execute(f"UPDATE user_data SET data = 'null' WHERE id IN ({chosen})", (workflow_id,))
    sql = f"SELECT job_id FROM job_user_data WHERE is_output AND user_data_id IN ({chosen})"
    return column(db, sql, (workflow_id,))
