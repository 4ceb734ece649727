"""A persistent agent that does as each payload says, and answers with its pid."""

import json
import os
import subprocess
import sys
import time

with open("started", "a") as log:
    print(os.getpid(), file=log)
time.sleep(float(os.environ.get("START_SECS", 0)))
for line in sys.stdin:
    request = json.loads(line)
    asked = request["payload"]
    is_first = request["variables"]["ORCH_ATTEMPT_ID"] == "1"
    print("working on", asked.get("tag"), file=sys.stderr)
    if "shell" in asked:
        subprocess.run(["bash", "-c", asked["shell"]], stdin=subprocess.DEVNULL)
    if asked.get("crash") and is_first:
        os._exit(3)
    if asked.get("stray") and is_first:
        print("a stray line")
    data = {"pid": os.getpid(), "tag": asked.get("tag"), "env": os.environ.get("FLAVOUR")}
    reply = {"status": "success", "code": 0, "result": {"data": data}} | asked.get("reply", {})
    print(json.dumps({"request_id": request["request_id"], **reply}) + asked.get("after", ""))
    if asked.get("exit"):
        sys.exit()
if os.environ.get("STUBBORN"):
    time.sleep(600)
