import os
import shutil
import sqlite3
import stat
import threading
from contextlib import closing

import pytest
import trio
import trio.testing

from config.home import Home
from orchestrator.store.db import database
from orchestrator.store.db.aiosqlite_adapter import ThreadedConnection
from orchestrator.store.db.database import connect, open_store
from orchestrator.store.db.migrating import MIGRATIONS
from orchestrator.store.db.rows import scalar
from protocol.errors import StoreUnavailable
from tests.support.specs import job, sweep


def test_the_home_folder_is_its_owners_alone(orch):
    orch.home.mkdir(mode=0o755)
    orch.run([job("a")])
    assert stat.S_IMODE(orch.home.stat().st_mode) == 0o700
    assert stat.S_IMODE((orch.home / "orch.db").stat().st_mode) == 0o600


def test_the_flag_beats_the_variable_which_beats_the_default(orch):
    file = orch.write([job("a")])
    orch("--home", "before", "create", file)
    orch("create", file, "--home", "after")
    assert orch.has("before/orch.db") and orch.has("after/orch.db") and not orch.home.exists()
    orch("create", file, env={"HOME": str(orch.folder)})
    assert orch.has(".orch/orch.db")


def test_a_database_from_a_newer_version_is_refused_untouched(orch):
    orch("list")
    orch.sql("PRAGMA user_version = 999")
    before = (orch.home / "orch.db").read_bytes()
    assert "newer version" in orch("run", orch.write([job("a")]), code=2).stderr
    assert (orch.home / "orch.db").read_bytes() == before


def test_a_file_that_is_no_database_is_named(orch):
    orch.home.mkdir()
    (orch.home / "orch.db").write_text("notes " * 100)
    assert "orch.db: it is not a database" in orch("list", code=1).stderr


@pytest.mark.parametrize("size", [0, 1, 50, 1024, 20_000, None])
def test_a_database_that_was_cut_short_or_deleted_is_refused_until_it_is_restored(orch, size):
    file, database = orch.write([job("a")]), orch.home / "orch.db"
    orch("create", file)
    orch("backup", "copy.db")
    database.unlink() if size is None else os.truncate(database, size)
    for command in (["list"], ["create", file], ["upgrade"]):
        assert "To restore a backup" in orch(*command, code=1).stderr
    assert "To restore a backup" in orch("doctor", code=1).stdout
    assert (database.stat().st_size if database.exists() else None) == size
    orch.home.rename(orch.folder / "aside")
    orch.home.mkdir()
    shutil.copy(orch.folder / "copy.db", database)
    assert len(orch.json("list")) == 1
    os.truncate(database, 0)
    orch("list", code=1)


def test_the_log_of_an_emptied_database_is_kept(orch):
    orch("supervisor", "start")
    os.truncate(orch.home / "orch.db", 0)
    assert "it is empty" in orch("list", code=1).stderr
    assert (orch.home / "orch.db-wal").stat().st_size


def test_an_empty_database_of_the_first_release_is_new_only_if_it_was_never_used(orch):
    orch.home.mkdir()
    (orch.home / "orch.db").touch()
    (orch.home / "migration.lock").touch()
    assert "it is empty" in orch("list", code=1).stderr
    (orch.home / "migration.lock").unlink()
    assert orch.json("list") == []


async def test_the_log_is_checkpointed_only_while_no_other_connection_can_write(
    tmp_path, monkeypatch
):
    could_write = []

    def note_checkpoint(sql):
        if "wal_checkpoint" in sql:
            with closing(sqlite3.connect(tmp_path / "orch.db", timeout=0)) as other:
                try:
                    could_write.append(bool(other.execute("BEGIN IMMEDIATE")))
                except sqlite3.OperationalError:
                    could_write.append(False)

    def traced(home):
        db = connect(home)
        db.set_trace_callback(note_checkpoint)
        return db

    monkeypatch.setattr(database, "connect", traced)
    async with open_store(Home(tmp_path)) as store:
        assert await store.write(scalar, "PRAGMA wal_autocheckpoint") == 0
        for _ in range(100):
            await store.write(scalar, "UPDATE lease SET settings_file = hex(randomblob(100000))")
            assert (tmp_path / "orch.db-wal").stat().st_size < 2 * store._space.log_limit
    assert could_write and not any(could_write)


def test_every_read_goes_on_while_another_process_has_the_write_lock(orch, server):
    orch.run([job("Überall", "echo hello")])
    with closing(sqlite3.connect(orch.home / "orch.db", timeout=60)) as other:
        other.execute("BEGIN IMMEDIATE")
        for command in (
            *("list", "status 1", "jobs 1", "why 1", "show 1", "logs 1", "events 1", "doctor"),
            *("history", "agents", "schedule list", "supervisor status", "backup copy.db"),
            "prune --older-than 0s --dry-run",
        ):
            orch(*command.split())
        assert len(orch.json("history", "--search", "überALL")) == 1
        for path in ("/health", "/metrics", "/api/v1/workflows/1", "/api/v1/runs?search=hello"):
            assert server.get(server.url + path).status_code == 200


def test_a_search_finds_indexed_and_newer_runs_alike(orch):
    orch("create", orch.write([sweep("a", 1100), job("needle-old")]))
    assert len(orch.json("history", "--search", "needle")) == 1
    orch("create", orch.write([job("needle-new")]))
    for text in ("NEEDLE", "e-"):
        found = orch.json("history", "--search", text)
        assert [run["name"] for run in found] == ["needle-new", "needle-old"]
    assert orch.sql("SELECT count(*) FROM run_texts") == [(1101,)]


def test_many_processes_can_create_and_write_at_once(orch):
    file = orch.write([job("a")])
    started = [orch.start("create", file) for _ in range(12)]
    assert sorted(int(orch.finish(one).stdout) for one in started) == list(range(1, 13))


async def test_a_transaction_that_raises_leaves_nothing(tmp_path):
    def half_done(db):
        db.execute("UPDATE lease SET epoch = 7")
        raise KeyError

    async with open_store(Home(tmp_path)) as store:
        with pytest.raises(KeyError):
            await store.write(half_done)
        assert await store.read(scalar, "SELECT epoch FROM lease") == 0
        assert await store.read(scalar, "PRAGMA synchronous") == 2


def test_an_older_database_is_migrated_with_its_work(orch):
    orch.home.mkdir()
    with closing(sqlite3.connect(orch.home / "orch.db")) as db:
        db.executescript(f"""{MIGRATIONS[0].read_text()}
            PRAGMA user_version = 1; PRAGMA application_id = {int.from_bytes(b"orch")};
            INSERT INTO workflows (name, spec, folder, output_dir, created_at)
            VALUES ('old', '{{}}', '{orch.folder}', '{orch.folder}', 0);
            INSERT INTO environments VALUES (1, 0, '{{}}');
            INSERT INTO queues VALUES (1, 1, 1, 0, 0, 1, 0);
            INSERT INTO jobs (workflow_id, name, queue_id, policy, command)
            VALUES (1, 'a', 1, '{{}}', 'true');""")
    assert orch.json("run", 1)["counts"] == {"completed": 1}
    assert orch.sql("PRAGMA user_version") == [(len(MIGRATIONS),)]
    assert orch.json("history", "--search", "old")[0]["status"] == "completed"


async def test_reads_go_on_while_a_write_waits_for_the_lock(tmp_path):
    async with open_store(Home(tmp_path)) as store, trio.open_nursery() as nursery:
        with closing(sqlite3.connect(tmp_path / "orch.db")) as other:
            other.execute("BEGIN IMMEDIATE")
            nursery.start_soon(store.write, scalar, "UPDATE lease SET epoch = 7")
            await trio.testing.wait_all_tasks_blocked()
            assert await store.read(scalar, "SELECT epoch FROM lease") == 0
            with pytest.raises(StoreUnavailable, match="read-only"):
                await store.read(scalar, "CREATE TEMP TABLE scratch (x)")


def test_aiosqlite_still_has_the_private_parts_that_the_adapter_uses():
    advice = "aiosqlite has changed. Update store/db/aiosqlite_adapter.py."
    connection = ThreadedConnection(lambda: sqlite3.connect(":memory:"))
    private = ("_tx", "_connector", "_connection", "_thread")
    assert all(hasattr(connection, name) for name in private), advice
    connection._thread.daemon = True  # So that a failure here cannot hang the test run.
    connection.begin_opening().result(30)
    future = connection.submit(lambda db: (scalar(db, "SELECT 7"), threading.get_ident()))
    assert future.result(30) == (7, connection._thread.ident), advice
    connection.begin_closing().result(30)
    connection._thread.join(30)
    assert not connection._thread.is_alive(), advice
