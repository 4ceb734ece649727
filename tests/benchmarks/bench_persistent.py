"""What keeping an agent's process saves."""

import json
import statistics
import subprocess
import tempfile
import time
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

from tests.agents.test_persistent import calls, configure
from tests.benchmarks.bench_agents import AGENT
from tests.benchmarks.timing import in_turns, judge, median_ratio, running
from tests.support.orch import Orch
from tests.support.service import Server

ROUNDS = 5
CALLS = 60  # In each round, with a start after each call.


def slow_start(orch):
    configure(orch, 'env = { START_SECS = "2" }')
    return running(orch, [calls(50)], 50, "-j", 2)


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def over_http(orch):
    configure(orch)
    with Server(orch) as server:
        connection = HTTPConnection(server.url.removeprefix("http://"))
        token = orch("token").stdout.strip()
        headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}

        def call():
            connection.request("POST", "/api/v1/agents/a/call", '{"action": "do"}', headers)
            assert json.load(connection.getresponse())["status"] == "success"

        def start():
            subprocess.run(AGENT, input=b'{"request_id": "r"}', capture_output=True, check=True)

        rounds = [[(seconds(call), seconds(start)) for _ in range(CALLS)] for _ in range(ROUNDS)]
    medians = [map(statistics.median, zip(*pairs, strict=True)) for pairs in rounds]
    called, started = zip(*medians, strict=True)
    for name, taken in (("a call", called), ("a start", started)):
        print(f"  {name:12}", *(f"{one * 1000:6.1f} ms" for one in taken))
    return median_ratio(called, started)


def run():
    print("50 calls to a persistent agent that takes 2 s to start, two at a time")
    is_quick = judge("seconds", statistics.median(in_turns(slow_start, rounds=3)[0]), most=5)
    print("An HTTP call to a persistent agent against starting a three-line Python agent")
    with tempfile.TemporaryDirectory() as root, closing(Orch(Path(root))) as orch:
        return judge("times as long", over_http(orch), most=0.5) and is_quick
