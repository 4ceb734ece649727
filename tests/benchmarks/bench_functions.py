"""Small durable calls on two processes, beside other libraries that store them in SQLite."""

import statistics
import sys

from tests.benchmarks.other_tools import PYTHON, require_peers
from tests.benchmarks.timing import in_turns, judge, median_ratio, shell

CALLS = 5_000
CHECK = f"assert values == [n * n for n in range({CALLS})]"

ORCH = f"""
import orch

@orch.task
def square(n):
    return n * n

if __name__ == "__main__":
    values = orch.run(square.map(range({CALLS})), jobs=2)
    {CHECK}
"""
HUEY = f"""
import subprocess
from huey import SqliteHuey

huey = SqliteHuey(filename="huey.db", fsync=True)

@huey.task()
def square(n):
    return n * n

def main():
    options = ["-w", "2", "-k", "process", "-q", "-n", "-d", "0.01", "-m", "0.01"]
    command = ["{PYTHON}", "-m", "huey.bin.huey_consumer", "work.huey", *options]
    consumer = subprocess.Popen(command)
    try:
        values = [one.get(blocking=True) for one in [square(n) for n in range({CALLS})]]
    finally:
        consumer.terminate()
    {CHECK}
"""
# Steps in sequence are the quickest way that DBOS has to make durable calls on SQLite.
DBOS = f"""
from dbos import DBOS

@DBOS.step()
def square(n):
    return n * n

@DBOS.workflow()
def squares():
    return [square(n) for n in range({CALLS})]

DBOS(config={{"name": "bench", "system_database_url": "sqlite:///dbos.db", "log_level": "ERROR"}})
DBOS.launch()
values = squares()
{CHECK}
DBOS.destroy()
"""
POOL = f"""
from concurrent.futures import ProcessPoolExecutor

def square(n):
    return n * n

if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        values = list(pool.map(square, range({CALLS})))
    {CHECK}
"""


def way(name, text, command):
    def prepare(orch):
        (orch.folder / "work.py").write_text(text)
        return shell(orch, command)

    prepare.__name__ = name
    return prepare


def run():
    require_peers()
    print(f"{CALLS:,} small Python calls on two processes")
    ways = [
        way("orch", ORCH, f"{sys.executable} work.py"),
        way("huey", HUEY, f"{PYTHON} -c 'import work; work.main()'"),
        way("DBOS", DBOS, f"{PYTHON} work.py"),
        way("not durable", POOL, f"{sys.executable} work.py"),
    ]
    ours, huey, dbos, _ = times = in_turns(*ways)
    for one, taken in zip(ways, times, strict=True):
        print(f"  {one.__name__}: {CALLS / statistics.median(taken):,.0f} calls a second")
    is_ahead = judge("times huey's rate", median_ratio(huey, ours), least=1)
    return judge("times DBOS's rate", median_ratio(dbos, ours), least=1) and is_ahead
