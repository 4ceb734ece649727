import asyncio
import sqlite3
import stat
import threading
from contextlib import closing

import pytest
import trio
import trio.testing

from config.home import Home
from orchestrator.store.db.aiosqlite_adapter import ThreadedConnection
from orchestrator.store.db.database import open_store
from orchestrator.store.db.migrating import MIGRATIONS
from orchestrator.store.db.rows import scalar
from protocol.errors import StoreUnavailable
from tests.support.specs import job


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
    async def use():
        connection = ThreadedConnection(lambda: sqlite3.connect(":memory:"))
        async with connection:
            assert hasattr(connection, "_tx") and hasattr(connection, "_conn"), advice
            future = connection.submit(lambda db: (scalar(db, "SELECT 7"), threading.get_ident()))
            done, _ = await asyncio.wait([asyncio.wrap_future(future)], timeout=30)
            assert done, advice
            return future.result()

    advice = "aiosqlite has changed. Update store/db/aiosqlite_adapter.py."
    answer, thread = asyncio.run(use())
    assert answer == 7 and thread != threading.get_ident()
