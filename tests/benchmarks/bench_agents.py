"""What the protocol, the retries and the breaker add to starting an agent."""

import json
import shlex
import sys

from tests.benchmarks.timing import in_turns, judge, median_ratio, running, shell
from tests.support.agents import agent_job, configure

CALLS = 500
AGENT = [
    sys.executable,
    "-c",
    "import json, sys; asked = json.load(sys.stdin); "
    'print(json.dumps({"request_id": asked["request_id"], "status": "success", "code": 0}))',
]


def bare(orch):
    (orch.folder / "request").write_text('{"request_id": "r"}')
    loop = f"for _ in $(seq {CALLS // 2}); do {shlex.join(AGENT)} < request > /dev/null; done"
    return shell(orch, f"{loop} & {loop}; wait")


def orch(orch):
    configure(orch, "", json.dumps(AGENT))
    return running(orch, [agent_job("call_{i}", parameters={"i": f"1:{CALLS}"})], CALLS, "-j", 2)


def run():
    print(f"{CALLS} calls to a three-line Python agent, two at a time")
    return judge("times as long", median_ratio(*in_turns(orch, bare)), most=1.5)
