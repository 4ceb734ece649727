"""Points a stored workflow at the new place of its folder."""

import json
import os

from orchestrator.store.db import text_index
from orchestrator.store.db.rows import Transaction, scalar
from protocol.status import NOT_FINAL, WorkKind


def is_movable(db: Transaction, workflow_id: int) -> bool:
    """Return whether a user submitted the workflow, and it has a job to run in its folder."""
    sql = f"""SELECT 1 FROM workflows w JOIN jobs j ON j.workflow_id = w.id
        WHERE w.id = ? AND NOT w.is_one_off AND w.schedule IS NULL AND j.status {NOT_FINAL}
            AND j.kind != '{WorkKind.AGENT_CALL}' LIMIT 1"""
    return bool(scalar(db, sql, (workflow_id,)))


def move_workflow(db: Transaction, workflow_id: int, new: str, home: str) -> None:
    """Make `new` the workflow's folder, and update every stored path that was inside the old one.

    Logs in the `home` folder stay where they are, and so do those that were left behind.
    """
    own = (workflow_id,)
    sql = "SELECT folder, output_dir FROM workflows WHERE id = ?"
    old, output_dir = db.execute(sql, own).fetchone()

    def moved(path: str) -> str:
        return os.path.normpath(f"{new}/{path[len(old) :]}") if _is_inside(path, old) else path

    def followed(path: str | None) -> str | None:
        return path and (path if moved(path) == path or os.path.lexists(path) else moved(path))

    sql = "UPDATE workflows SET folder = ?, output_dir = ? WHERE id = ?"
    db.execute(sql, (new, output_dir if _is_inside(output_dir, home) else moved(output_dir), *own))

    if path := scalar(db, "SELECT path FROM sources WHERE workflow_id = ?", own):
        db.execute("UPDATE sources SET path = ? WHERE workflow_id = ?", (followed(path), *own))

    sql = """SELECT a.id, a.stdout, a.stderr FROM jobs j JOIN attempts a ON a.job_id = j.id
        WHERE j.workflow_id = ?"""
    logs = [(followed(out), followed(err), key) for key, out, err in db.execute(sql, own)]
    db.executemany("UPDATE attempts SET stdout = ?, stderr = ? WHERE id = ?", logs)

    sql = "SELECT id, json_extract(policy, '$.folder') FROM jobs WHERE workflow_id = ?"
    folders = [(moved(folder), key) for key, folder in db.execute(sql, own) if folder]
    db.executemany("UPDATE jobs SET policy = json_set(policy, '$.folder', ?) WHERE id = ?", folders)

    sql = "SELECT id, workspace FROM queues WHERE workflow_id = ? AND workspace IS NOT NULL"
    workspaces = [(os.path.realpath(moved(folder)), key) for key, folder in db.execute(sql, own)]
    db.executemany("UPDATE queues SET workspace = ? WHERE id = ?", workspaces)

    sql = "SELECT variables FROM environments WHERE workflow_id = ?"
    variables = {
        name: value and os.pathsep.join(followed(part) or "" for part in value.split(os.pathsep))
        for name, value in json.loads(scalar(db, sql, own)).items()
    }
    if "PWD" in variables:
        variables["PWD"] = new
    sql = "UPDATE environments SET variables = ? WHERE workflow_id = ?"
    db.execute(sql, (json.dumps(variables), *own))
    text_index.refresh(db, workflow_id)


def _is_inside(path: str, folder: str) -> bool:
    return f"{path}/".startswith(f"{folder.rstrip('/')}/")
