"""A gateway on loopback that demands a token, as stands before a hosted MCP server."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from tests.support.orch import PATIENCE

TOKEN = "gateway-token-0123456789"


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.methods.append(json.loads(body).get("method"))
        given = self.headers["Authorization"] or ""
        if given != f"Bearer {TOKEN}":
            error = {"code": -32600, "message": f"{given.removeprefix('Bearer ')} is unknown"}
            content = json.dumps({"jsonrpc": "2.0", "id": 0, "error": error}).encode()
            self._answer(401, {"content-type": "application/json"}, content)
        elif self.server.refusals:
            self._answer(*self.server.refusals.pop(0), b"")
        else:
            answer = httpx.post(
                self.server.upstream,
                content=body,
                headers=self.headers.items(),
                timeout=PATIENCE,
                trust_env=False,
            )
            kept = {k: v for k, v in answer.headers.items() if k.startswith(("mcp-", "content-t"))}
            self._answer(answer.status_code, kept, answer.content)

    def _answer(self, status, headers, content):
        self.send_response(status)
        for name, value in {**headers, "content-length": len(content)}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    def log_message(self, *_):
        pass


@contextmanager
def gateway_to(port):
    """Forward to the port. Each (status, headers) put in `refusals` answers one request instead."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as gateway:
        gateway.upstream = f"http://127.0.0.1:{port}/mcp"
        gateway.url = f"http://127.0.0.1:{gateway.server_port}/mcp"
        gateway.refusals, gateway.methods = [], []
        threading.Thread(target=gateway.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield gateway
        finally:
            gateway.shutdown()
