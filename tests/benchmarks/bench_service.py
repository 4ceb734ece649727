"""What an idle service costs, and how soon 200 websocket clients hear of a sweep."""

import json
import os
import statistics
import tempfile
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import trio
from wsproto.frame_protocol import FrameProtocol

from orchestrator.worker import processes
from tests.support.orch import Orch
from tests.support.service import Server
from tests.support.specs import sweep

CLIENTS = 200
JOBS = 400
IDLE_SECS = 30


def idle(server):
    pids = [server.process.pid, server.orch.supervisor()]

    def cpu_secs():
        return sum(processes.cpu_ticks(processes.identify(pid)) for pid in pids) / os.sysconf(
            "SC_CLK_TCK"
        )

    before = cpu_secs()
    time.sleep(IDLE_SECS)
    share = (cpu_secs() - before) / IDLE_SECS
    megabytes = sum(map(processes.peak_memory, pids)) / 1e6
    print(f"  idle: {share:.2%} of a core (target: under 1%), {megabytes:.0f} MB (under 150)")
    return share < 0.01 and megabytes < 150


async def listen(server, arrivals, task_status):
    """Only note what comes and when: parsing it would slow the other clients of this process."""
    stream = await trio.open_tcp_stream("127.0.0.1", server.port)
    async with stream:
        await stream.send_all(server.upgrade("/api/v1/ws"))
        assert (await stream.receive_some()).startswith(b"HTTP/1.1 101")
        task_status.started()
        async for chunk in stream:
            arrivals.append((time.time(), chunk))
            if b'"status":"done"' in b"".join(data for _, data in arrivals[-2:]):
                return


def frames(arrivals):
    parser, text = FrameProtocol(client=True, extensions=[]), ""
    for when, chunk in arrivals:
        parser.receive_bytes(bytes(chunk))
        for frame in parser.received_frames():
            text += frame.payload
            if frame.message_finished:
                yield when, json.loads(text)
                text = ""


async def fan_out(server):
    heard = [[] for _ in range(CLIENTS)]
    async with trio.open_nursery() as nursery:
        for arrivals in heard:
            await nursery.start(listen, server, arrivals)
        await trio.to_thread.run_sync(server.submit, [sweep("a", JOBS, "sleep 0.05")])
    expected = [number for (number,) in server.orch.sql("SELECT id FROM events ORDER BY id")]
    delays, missed = [], 0
    for arrivals in heard:
        got = list(frames(arrivals))
        missed += [frame["id"] for _, frame in got] != expected
        delays += [when - datetime.fromisoformat(frame["time"]).timestamp() for when, frame in got]
    median, worst = (statistics.quantiles(delays, n=100)[n] * 1000 for n in (49, 98))
    print(f"  {CLIENTS} clients, {len(expected):,} events each: {missed} clients missed any")
    print(f"  from commit to client: median {median:.0f} ms, 99th percentile {worst:.0f} ms")
    return not missed


def run():
    print("A server and a supervisor")
    with (
        tempfile.TemporaryDirectory() as root,
        closing(Orch(Path(root))) as orch,
        Server(orch) as server,
    ):
        return all([idle(server), trio.run(fan_out, server)])
