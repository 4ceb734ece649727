"""A loopback HTTP server that gives scripted replies and keeps what it was sent."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace


@contextmanager
def open_listener():
    """Each reply is a status, a body and headers. The last one is repeated."""
    state = SimpleNamespace(replies=[(200, {}, {})], requests=[])

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            raw = self.rfile.read(int(self.headers["Content-Length"]))
            seen = SimpleNamespace(
                path=self.path, headers=self.headers, raw=raw, body=json.loads(raw)
            )
            status, body, headers = state.replies[min(len(state.requests), len(state.replies) - 1)]
            state.requests.append(seen)
            self.send_response(status)
            for name, value in {"Content-Type": "application/json", **headers}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(json.dumps(body).encode())

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        state.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield state
        server.shutdown()
