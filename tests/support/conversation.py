"""Talks to a persistent agent directly, a line at a time."""

import json
import subprocess

from protocol.agents import SETTINGS_VARIABLE
from tests.support.orch import PATIENCE


class Conversation(subprocess.Popen):
    def __init__(self, orch, command, settings=None):
        self.log = orch.folder / "agent.log"
        with self.log.open("a") as log:
            super().__init__(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=orch.folder,
                env=orch.env | {SETTINGS_VARIABLE: json.dumps(settings or {})},
                encoding="utf-8",
            )

    def send(self, action, payload=None, **keys):
        request = {"request_id": action, "action": action, "payload": payload, **keys}
        print(json.dumps(request), file=self.stdin, flush=True)

    def receive(self):
        line = self.stdout.readline()
        assert line, self.log.read_text()
        return json.loads(line)

    def ask(self, action, payload=None, **keys):
        self.send(action, payload, **keys)
        response = self.receive()
        assert response["request_id"] == action
        return response

    def data(self, action, payload=None, **keys):
        response = self.ask(action, payload, **keys)
        assert response["status"] == "success", response
        return response["result"]["data"]

    def finish(self):
        """Close stdin, and check that the agent exits with nothing more to say."""
        assert self.communicate(timeout=PATIENCE)[0] == ""
        assert self.returncode == 0
