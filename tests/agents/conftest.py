import json
import subprocess

import pytest

from config.settings import BUILT_IN
from protocol.agents import SETTINGS_VARIABLE


@pytest.fixture
def run_agent(orch):
    """Run a built-in agent as the program that it is."""

    def run(name, settings, action, payload):
        done = subprocess.run(
            BUILT_IN[name],
            input=json.dumps({"request_id": "r", "action": action, "payload": payload}).encode(),
            env=orch.env | {SETTINGS_VARIABLE: json.dumps(settings)},
            cwd=orch.folder,
            capture_output=True,
            check=True,
        )
        response = json.loads(done.stdout)
        return response | {"data": response.get("result", {}).get("data")}

    return run
