import pytest
import trio
from hypercorn.config import Config


async def test_hypercorn_still_has_the_private_parts_that_the_adapter_uses():
    async def app(scope, receive, send):
        await scope["state"]["connection"].send(b"raw ")
        await send({"type": "http.response.start", "status": 204, "headers": []})
        await send({"type": "http.response.body"})

    ours, theirs = map(trio.SocketStream, await connected_sockets())
    try:
        from orchestrator.web.hypercorn_adapter import Connection, Context

        context, answer = Context(), b""
        with trio.fail_after(30):
            async with ours, trio.open_nursery() as nursery:
                nursery.start_soon(Connection(theirs, app, Config(), context).serve)
                await ours.send_all(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
                async for chunk in ours:
                    answer += chunk
                    await context.wind_down()  # This closes the connection once it is idle.
        assert answer.startswith(b"raw HTTP/1.1 204")
    except Exception as error:
        pytest.fail(f"Hypercorn has changed. Update web/hypercorn_adapter.py. {error!r}")


async def connected_sockets():
    with trio.socket.socket() as listener:
        await listener.bind(("127.0.0.1", 0))
        listener.listen()
        client = trio.socket.socket()
        await client.connect(listener.getsockname())
        return client, (await listener.accept())[0]
