"""Answers for Anthropic, OpenAI and Gemini from a script. Run it as `mock_provider.py PORT FOLDER`.

FOLDER/script.json is a list of steps. Each request takes the first, and the last one stays for all
later requests. Every request is appended to FOLDER/requests.jsonl. A step is one of these:

    {"say": TEXT}                        The model answers.
    {"write": PATH, "text": TEXT}        It writes a new file, with the tool's own means.
    {"call": NAME, "input": {...}}       It calls one of the tool's functions, such as an MCP tool.
    {"error": KIND, "resets_in": SECS}   The request is refused. See ERRORS for the kinds.

With "after": PATH, a step creates PATH.started, and is answered once the file PATH exists.
"""

import json
import sys
import threading
import time
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

TOKENS_IN, TOKENS_OUT = 700, 30  # What every answer says that it used.

# For each kind and provider: the status, the provider's code, and its message.
ERRORS = {
    "limit": {
        "anthropic": (429, "rate_limit_error", "The account's allowance is spent for now."),
        "openai": (429, "usage_limit_reached", "The usage limit has been reached"),
        "gemini": (429, "RESOURCE_EXHAUSTED", "You exceeded your current quota."),
    },
    "rate": {
        "anthropic": (429, "rate_limit_error", "Too many tokens in this minute."),
        "openai": (429, "rate_limit_exceeded", "Rate limit reached. Please try again in 1s."),
    },
    "no_credit": {
        "anthropic": (400, "invalid_request_error", "Your credit balance is too low."),
        "openai": (429, "insufficient_quota", "You exceeded your current quota."),
    },
    "bad_key": {
        "anthropic": (401, "authentication_error", "invalid x-api-key"),
        "openai": (401, "invalid_api_key", "Incorrect API key provided."),
        "gemini": (400, "INVALID_ARGUMENT", "API key not valid. Please pass a valid API key."),
    },
    "outage": {
        "anthropic": (529, "overloaded_error", "Overloaded"),
        "openai": (500, "server_error", "The server had an error."),
        "gemini": (503, "UNAVAILABLE", "The model is overloaded."),
    },
}


def new_id(prefix):
    return f"{prefix}_{uuid.uuid4().hex[:16]}"


def refusal(provider, step):
    """Return the status, the body and the headers of an error."""
    status, code, message = ERRORS[step["error"]][provider]
    error, headers = {"type": code, "code": code, "message": message}, {}
    if provider == "gemini":
        error = {"code": status, "status": code, "message": message}
    if step["error"] == "limit":
        resets_at = int(time.time() + step.get("resets_in", 7200))
        if provider == "anthropic":
            limit = {"status": "rejected", "reset": resets_at, "representative-claim": "five_hour"}
            headers = {f"anthropic-ratelimit-unified-{key}": limit[key] for key in limit}
        elif provider == "openai":
            error |= {"resets_at": resets_at, "plan_type": "plus"}
        else:
            daily = {"quotaId": "GenerateRequestsPerDayPerProjectPerModel"}
            kind = "type.googleapis.com/google.rpc.QuotaFailure"
            error["details"] = [{"@type": kind, "violations": [daily]}]
    return status, {"type": "error", "error": error}, headers


def anthropic_messages(step, request):
    if "write" in step:
        step = {"call": "Write", "input": {"file_path": step["write"], "content": step["text"]}}
    if "call" in step:
        block = {"type": "tool_use", "id": new_id("toolu"), "name": step["call"], "input": {}}
        delta = {"type": "input_json_delta", "partial_json": json.dumps(step["input"])}
    else:
        block, delta = {"type": "text", "text": ""}, {"type": "text_delta", "text": step["say"]}
    opening = {"id": new_id("msg"), "type": "message", "role": "assistant", "content": []}
    opening |= {"model": request["model"], "usage": {"input_tokens": TOKENS_IN, "output_tokens": 0}}
    stop = {"stop_reason": "tool_use" if "call" in step else "end_turn"}
    return [
        {"type": "message_start", "message": opening},
        {"type": "content_block_start", "index": 0, "content_block": block},
        {"type": "content_block_delta", "index": 0, "delta": delta},
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": stop, "usage": {"output_tokens": TOKENS_OUT}},
        {"type": "message_stop"},
    ]


def openai_responses(step, request):
    if "write" in step:
        added = "".join(f"+{line}\n" for line in step["text"].splitlines())
        patch = f"*** Begin Patch\n*** Add File: {step['write']}\n{added}*** End Patch\n"
        step = {"call": "exec", "input": f"text(await tools.apply_patch({json.dumps(patch)}))"}
    if "call" in step:
        item = {"type": "custom_tool_call", "call_id": new_id("call")}
        item |= {"name": step["call"], "input": step["input"]}
    else:
        item = {"type": "message", "id": new_id("msg"), "role": "assistant"}
        item["content"] = [{"type": "output_text", "text": step["say"]}]
    response = {"id": new_id("resp")}
    usage = {"input_tokens": TOKENS_IN, "output_tokens": TOKENS_OUT}
    usage["total_tokens"] = TOKENS_IN + TOKENS_OUT
    return [
        {"type": "response.created", "response": response},
        {"type": "response.output_item.done", "item": item},
        {"type": "response.completed", "response": response | {"usage": usage}},
    ]


def openai_chat(step, request):
    """Answer aider, which finds edits in the text of the answer."""
    if "write" in step:
        edit = f"<<<<<<< SEARCH\n=======\n{step['text']}>>>>>>> REPLACE"
        step = {"say": f"{Path(step['write']).name}\n```\n{edit}\n```\n"}
    said = {"role": "assistant", "content": step["say"]}
    choice = {"index": 0, "finish_reason": "stop", "delta": said, "message": said}
    usage = {"prompt_tokens": TOKENS_IN, "completion_tokens": TOKENS_OUT}
    return [{"id": new_id("chat"), "model": request["model"], "choices": [choice], "usage": usage}]


def gemini_content(step, request):
    if "write" in step:
        step = {
            "call": "write_file",
            "input": {"file_path": step["write"], "content": step["text"]},
        }
    if "call" in step:
        part = {"functionCall": {"name": step["call"], "args": step["input"]}}
    else:
        part = {"text": step["say"]}
    candidate = {"content": {"role": "model", "parts": [part]}, "finishReason": "STOP"}
    usage = {"promptTokenCount": TOKENS_IN, "candidatesTokenCount": TOKENS_OUT}
    return [{"candidates": [candidate], "usageMetadata": usage}]


ROUTES = {
    "/messages": ("anthropic", anthropic_messages),
    "/responses": ("openai", openai_responses),
    "/chat/completions": ("openai", openai_chat),
    ":streamGenerateContent": ("gemini", gemini_content),
}


class Provider(BaseHTTPRequestHandler):
    folder = None
    lock = threading.Lock()

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        path = self.path.partition("?")[0]
        route = next((ROUTES[end] for end in ROUTES if path.endswith(end)), None)
        if route is None:
            return self.send_error(404)
        provider, events_of = route
        step = self.take_step(request)
        if "after" in step:
            Path(step["after"] + ".started").touch()
            while not Path(step["after"]).exists():
                time.sleep(0.02)
        if "error" in step:
            status, body, headers = refusal(provider, step)
            return self.reply(status, "application/json", json.dumps(body), headers)
        events = events_of(step, request)
        if events_of is openai_chat and not request.get("stream"):
            return self.reply(200, "application/json", json.dumps(events[0]), {})
        names = [f"event: {event['type']}\n" if "type" in event else "" for event in events]
        text = "".join(f"{n}data: {json.dumps(e)}\n\n" for n, e in zip(names, events, strict=True))
        self.reply(200, "text/event-stream", text, {})

    def take_step(self, request):
        with self.lock:
            with open(self.folder / "requests.jsonl", "a") as log:
                print(json.dumps({"at": time.time(), "body": request}), file=log)
            script = self.folder / "script.json"
            step, *rest = json.loads(script.read_text())
            if rest:
                script.write_text(json.dumps(rest))
            return step

    def reply(self, status, kind, text, headers):
        self.send_response(status)
        body = text.encode()
        for name, value in ({"Content-Type": kind, "Content-Length": len(body)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


if __name__ == "__main__":
    Provider.folder = Path(sys.argv[2])
    server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Provider)
    print("ready", flush=True)
    server.serve_forever()
