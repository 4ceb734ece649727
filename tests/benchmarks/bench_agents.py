"""What the protocol, the retries and the breaker add to starting an agent."""

import json
import shlex
import subprocess
import sys

from tests.benchmarks.timing import in_turns, median_ratio
from tests.support.agents import agent_job, configure

CALLS = 500
TARGET = 1.5
AGENT = [
    sys.executable,
    "-c",
    "import json, sys; asked = json.load(sys.stdin); "
    'print(json.dumps({"request_id": asked["request_id"], "status": "success", "code": 0}))',
]


def bare(orch):
    (orch.folder / "request").write_text('{"request_id": "r"}')
    loop = f"for _ in $(seq {CALLS // 2}); do {shlex.join(AGENT)} < request > /dev/null; done"
    command = ["bash", "-c", f"{loop} & {loop}; wait"]
    return lambda: subprocess.run(command, cwd=orch.folder, env=orch.env, check=True)


def orch(orch):
    configure(orch, "", json.dumps(AGENT))
    file = orch.write([agent_job("call_{i}", parameters={"i": f"1:{CALLS}"})])

    def work():
        assert orch.json("run", file, "-j", "2")["counts"] == {"completed": CALLS}

    return work


def run():
    print(f"{CALLS} calls to a three-line Python agent, two at a time")
    ratio = median_ratio(*in_turns(orch, bare))
    print(f"  orch takes {ratio:.2f} times as long (target: at most {TARGET})")
    return ratio <= TARGET
