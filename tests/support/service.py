"""A real server on a free loopback port."""

import json
import socket

import httpx
import trio_websocket

from tests.support.orch import PATIENCE, wait_for


class Server(httpx.Client):
    def __init__(self, orch, *options):
        self.orch = orch
        self.token = orch.env["ORCH_API_TOKEN"] = "test-token-0123456789"
        self.port = 0
        self.start(*options)
        headers = {"Authorization": f"Bearer {self.token}"}
        super().__init__(
            base_url=self.url + "/api/v1", headers=headers, timeout=PATIENCE, trust_env=False
        )

    def start(self, *options):
        """Start it, or start it again on the same port."""
        self.process = self.orch.start("serve", "--port", self.port, "--json", "--quiet", *options)
        self.url = json.loads(self.process.stdout.readline())["url"]
        self.port = httpx.URL(self.url).port

    def submit(self, jobs, query=None, **keys):
        response = self.post(
            "/workflows", json={"name": "test", "jobs": jobs, **keys}, params=query
        )
        assert response.status_code == 201, response.text
        return response.json()["id"]

    def settle(self, workflow=1):
        return wait_for(
            lambda: (found := self.get(f"/workflows/{workflow}").json())["settled"] and found
        )

    def websocket(self, query="", **options):
        options.setdefault("extra_headers", [("Authorization", f"Bearer {self.token}")])
        return trio_websocket.open_websocket_url(
            f"ws://127.0.0.1:{self.port}/api/v1/ws?{query}", **options
        )

    def raw(self, data):
        connection = socket.socket()
        connection.settimeout(PATIENCE)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.connect(("127.0.0.1", self.port))
        connection.sendall(data)
        return connection

    def upgrade(self, target):
        """The bytes that ask for a websocket."""
        return (
            f"GET {target} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {self.token}\r\n"
            "Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\n"
            "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        ).encode()


async def frames_until_done(websocket):
    frames = []
    while not frames or frames[-1]["payload"].get("status") != "done":
        frames.append(json.loads(await websocket.get_message()))
    return frames
