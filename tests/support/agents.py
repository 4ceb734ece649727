"""Settings and payloads for the scripted agent."""

import json
import sys
from pathlib import Path
from textwrap import dedent

SCRIPTED = json.dumps([sys.executable, "-IS", str(Path(__file__).with_name("scripted_agent.py"))])
QUICK = "retry = { initial_backoff_ms = 10 }"


def configure(orch, text=QUICK, command=SCRIPTED):
    """Define the agent `a`. The text goes on in its table."""
    orch.settings(f"[agents.a]\ncommand = {command}\n{dedent(text)}")


def script(*steps, **more):
    return {"script": [{"code": s} if isinstance(s, int) else s for s in steps], **more}


def call(orch, payload=None, code=0, agent="a", action="do"):
    return orch.json("call", agent, action, "--payload", json.dumps(payload or {}), code=code)


def requests(orch):
    return (
        [json.loads(one) for one in orch.read("requests").splitlines()]
        if orch.has("requests")
        else []
    )


def health(orch, name="a"):
    return next(one for one in orch.json("agents") if one["agent_id"] == name)


def agent_job(name, payload=None, **keys):
    return {"name": name, "agent": "a", "action": "do", "payload": payload or {}, **keys}
