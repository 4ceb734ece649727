"""How fast one server hands out work to 200 runners, which are simulated and run nothing."""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import msgspec
import trio
from trio_websocket import open_websocket_url

from protocol.cluster import Offer
from protocol.messages import Orders, Outcome, Report
from tests.support.orch import Orch
from tests.support.service import Server
from tests.support.specs import sweep

RUNNERS = 200
JOBS = 10_000


async def simulate(server, name, slots, workflow):
    url, headers = (
        f"ws://127.0.0.1:{server.port}/api/v1/runners/ws",
        list(server.headers.items())[-1:],
    )
    async with open_websocket_url(url, extra_headers=headers) as link:
        await link.send_message(
            msgspec.json.encode(Offer(name, "host", slots, 1 << 40, workflow_id=workflow))
        )
        ended = []
        while True:
            await link.send_message(msgspec.json.encode(Report({}, [], ended, True)))
            launches = msgspec.json.decode(await link.get_message(), type=Orders).launches
            if not launches:
                return
            ended = [Outcome(one.attempt_row_id, time.time(), time.time(), 0) for one in launches]


async def rate(server, slots, jobs):
    workflow = server.submit([sweep("a", jobs)])
    began = time.perf_counter()
    async with trio.open_nursery() as nursery:
        for number in range(RUNNERS):
            nursery.start_soon(simulate, server, f"r{number}", slots, workflow)
    seconds = time.perf_counter() - began
    assert server.settle(workflow)["counts"] == {"completed": jobs}
    return jobs / seconds


def run():
    print(f"{RUNNERS} simulated runners")
    with tempfile.TemporaryDirectory() as root, closing(Orch(Path(root))) as orch:
        orch.settings("[supervisor]\nlocal_slots = 0")
        with Server(orch) as server:
            for slots, jobs in ((1, JOBS // 4), (16, JOBS)):
                print(f"  {slots} a report: {trio.run(rate, server, slots, jobs):,.0f} jobs/s")
    return True
