"""An agent that counts words."""

import json
import sys

SCHEMA = {"type": "object", "properties": {"text": {"type": "string"}}, "required": ["text"]}
ACTIONS = [{"name": "count", "description": "Count the words of a text.", "input_schema": SCHEMA}]


def respond(action, payload):
    if action == "_actions":
        return {"status": "success", "code": 0, "result": {"data": ACTIONS}}
    if action != "count":
        return {"status": "error", "code": 501, "error": "No such action.", "actions": ["count"]}
    if not (isinstance(payload, dict) and isinstance(payload.get("text"), str)):
        return {"status": "error", "code": 400, "error": 'Give the text as "text".'}
    return {"status": "success", "code": 0, "result": {"data": len(payload["text"].split())}}


for line in sys.stdin:  # The loop ends when orch closes stdin.
    request = json.loads(line)
    print("asked to", request["action"], file=sys.stderr, flush=True)
    response = respond(request["action"], request["payload"])
    print(json.dumps({"request_id": request["request_id"], **response}), flush=True)
