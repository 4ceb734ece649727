"""An agent that does as its payload says. `script` holds one step for each attempt."""

import json
import os
import sys
import time

request = json.load(sys.stdin)
with open("requests", "a") as log:
    print(json.dumps(request), file=log)
script = request["payload"].get("script", [{}])
step = script[min(int(os.environ["ORCH_ATTEMPT_ID"]), len(script)) - 1]
while "wait_for" in step and not os.path.exists(step["wait_for"]):
    time.sleep(0.02)
data = os.environ.get(step["env"]) if "env" in step else request["payload"].get("data")
response = {"request_id": request["request_id"], "status": "success", "code": 0, "extra": 1}
response |= {"result": {"output_type": "json", "data": data}}
if step.get("code"):
    response |= {"status": "error", "error": os.environ.get("COMPLAINT", "it went wrong")}
print(step.get("raw", json.dumps(response | step)))
sys.exit(step.get("exit", 0))
