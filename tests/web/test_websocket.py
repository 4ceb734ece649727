import base64
import json
from contextlib import suppress
from functools import partial
from urllib.parse import urlsplit

import pytest
import trio
from trio_websocket import ConnectionClosed, ConnectionRejected

from tests.support.agents import agent_job, configure, script
from tests.support.orch import wait_for
from tests.support.service import frames_until_done
from tests.support.specs import job, sweep


async def test_frames_rise_and_tell_of_all_five_kinds_of_change(server, orch):
    configure(orch)
    async with server.websocket() as websocket:
        server.submit([agent_job("t", script(400))])
        frames = await frames_until_done(websocket)
    assert frames == server.get("/events").json()[: len(frames)]
    assert {frame["type"] for frame in frames} == {
        *("job_updated", "workflow_updated", "plan_updated", "task_updated", "agent_health_changed")
    }
    last = [frame for frame in frames if frame["type"] == "job_updated"][-1]
    assert (
        last["payload"].items()
        >= {"id": 1, "workflow_id": 1, "name": "t", "status": "failed"}.items()
    )


async def test_it_closes_with_1001_and_a_reconnection_misses_and_repeats_nothing(server, orch):
    server.submit([job("other")])
    server.submit([sweep("a", 400)])
    frames = []
    async with server.websocket("after=0&workflow_id=2") as websocket:
        frames.append(json.loads(await websocket.get_message()))
        server.process.terminate()
        with pytest.raises(ConnectionClosed) as closed:
            while True:
                frames.append(json.loads(await websocket.get_message()))
    assert closed.value.reason.code == 1001
    orch.finish(server.process)
    frames = frames[:300]
    server.start()
    async with server.websocket(f"after={frames[-1]['id']}&workflow_id=2") as websocket:
        frames += await frames_until_done(websocket)
    assert frames == orch.json("events", 2)


async def test_it_says_when_events_were_pruned(server, orch):
    server.settle(server.submit([job("a")]))
    orch("prune", "--older-than", "0s")
    server.submit([job("b")])
    async with server.websocket("after=1") as websocket:
        notice, first, *_ = await frames_until_done(websocket)
    assert notice["type"] == "events_pruned"
    assert first["id"] == notice["payload"]["pruned_through"] + 1


async def test_a_browser_offers_its_token_as_a_subprotocol(server):
    offer = "orch.token." + base64.urlsafe_b64encode(server.token.encode()).decode().rstrip("=")
    async with server.websocket(subprotocols=["orch", offer], extra_headers=[]) as websocket:
        assert websocket.subprotocol == "orch"
    for status, protocols, headers in [
        (401, ["orch", "orch.token.d3Jvbmc"], []),
        (403, ["orch", offer], [("Origin", "http://evil.example")]),
    ]:
        with pytest.raises(ConnectionRejected) as refused:
            async with server.websocket(subprotocols=protocols, extra_headers=headers):
                pass
        assert refused.value.status_code == status


async def test_a_client_that_stops_reading_is_dropped_and_others_go_on(server, orch):
    orch.settings("[server]\nsend_timeout_secs = 3")
    with server.raw(server.upgrade("/api/v1/ws?after=0")):
        async with server.websocket("after=0") as websocket:
            server.submit([sweep("x" * 900, 12_000, disabled=True)])
            assert len(await frames_until_done(websocket)) == 12_003
        log = orch.home / "server.log"
        await trio.to_thread.run_sync(wait_for, lambda: "stopped reading" in log.read_text())
    server.process.terminate()
    orch.finish(server.process)


def test_the_command_line_client_reconnects_by_itself(server, orch):
    follower = orch.start("events", "--follow", "--url", server.url, "--json")
    heard = []
    for _ in range(2):
        orch("submit", orch.write([job("a")]))
        heard.append(json.loads(follower.stdout.readline()))
        while heard[-1]["payload"]["status"] != "done":
            heard.append(json.loads(follower.stdout.readline()))
        server.process.kill()
        server.process.wait()
        server.start()
    assert heard == orch.json("events")
    wrong = orch.env | {"ORCH_API_TOKEN": "wrong"}
    assert "401" in orch("events", "-f", "--url", server.url, env=wrong, code=2).stderr


async def test_a_path_in_the_url_is_a_prefix_if_a_proxy_serves_it(server, orch):
    async def relay(source, sink):
        with suppress(trio.BrokenResourceError):
            async for data in source:
                await sink.send_all(data)

    async def strip_prefix(client):
        request = await client.receive_some()
        if not request.startswith(b"GET /team/orch/"):
            return await client.send_all(b"HTTP/1.1 400 No\r\nContent-Length: 0\r\n\r\n")
        upstream = await trio.open_tcp_stream("127.0.0.1", urlsplit(server.url).port)
        async with upstream, trio.open_nursery() as both:
            await upstream.send_all(request.replace(b"/team/orch", b"", 1))
            both.start_soon(relay, client, upstream)
            both.start_soon(relay, upstream, client)

    orch("run", orch.write([job("a")]))
    async with trio.open_nursery() as nursery:
        proxy = partial(trio.serve_tcp, strip_prefix, 0, host="127.0.0.1")
        port = (await nursery.start(proxy))[0].socket.getsockname()[1]
        for url in (f"http://127.0.0.1:{port}/team/orch/", f"{server.url}/api/v1"):
            follower = orch.start("events", "--follow", "--url", url, "--json")
            line = await trio.to_thread.run_sync(follower.stdout.readline)
            assert json.loads(line) == orch.json("events")[0]
        nursery.cancel_scope.cancel()
