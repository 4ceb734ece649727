"""Sends a prompt to the first language model provider that answers."""

import signal
import time
from contextlib import suppress
from typing import Annotated, Any

import httpx
from msgspec import Meta

from agents import http_errors
from agents.harness import Payload, Refusal, own_settings, serve
from config.settings import KNOWN_PROVIDERS, MASK, Provider
from protocol.addresses import is_loopback
from protocol.agents import Result

_ANTHROPIC_VERSION = "2023-06-01"
_ANTHROPIC_MAX_TOKENS = 4096  # That API requires a limit.
_CONNECT_SECS = 5
_OPENAI_HOSTS = (".openai.com", ".openai.azure.com")
_CUT_OFF = 422, "its answer was cut off at the token limit ({}). Raise max_tokens, or ask for less."
_REFUSED = 403, "it refused to answer ({})."
# The code and the message for each `finish_reason` or `stop_reason` that is not a whole answer.
_BAD_ENDINGS = {
    "length": _CUT_OFF,
    "max_tokens": _CUT_OFF,
    "model_context_window_exceeded": (422, "its context window is full ({}). Shorten the prompt."),
    "content_filter": _REFUSED,
    "refusal": _REFUSED,
    "error": (502, "it failed while answering ({})."),
}


class Prompt(Payload, frozen=True):
    """The payload of `execute`."""

    prompt: Annotated[str, Meta(min_length=1)]
    system: str | None = None
    provider: str | None = None  # Use this one alone.


def execute(asked: Prompt) -> Result:
    """Send the prompt to each provider in turn, and return the first answer."""
    settings = own_settings()
    llm = settings.llm
    first = llm.default_provider or next(iter(llm.providers), "")
    names = (
        [asked.provider] if asked.provider else [*dict.fromkeys([first, *llm.fallback_providers])]
    )
    if names[0] not in llm.providers:
        fault = f"There is no provider {names[0]!r}" if names[0] else "No provider is set"
        raise Refusal(400, f"{fault}. Add [llm.NAME] to the settings.")
    deadline = time.monotonic() + settings.timeout_secs
    refusals: list[Refusal] = []
    for name in names:
        # Share out the time, so that a provider that hangs leaves some for the rest.
        seconds = max(0.1, (deadline - time.monotonic()) / (len(names) - len(refusals)))
        provider = llm.providers[name]
        try:
            return _ask(name, provider, asked, seconds)
        except Refusal as refusal:
            said = str(refusal)
            said = said.replace(provider.api_key, MASK) if provider.api_key else said
            message = f"{name}: {_valid_utf8(said[:500])}"
            refusals.append(Refusal(refusal.code, message, refusal.retry_after_ms))
    # If any might answer later, the call is worth another try.
    code = next((refusal.code for refusal in refusals if refusal.code >= 500), refusals[0].code)
    wait = min(filter(None, (refusal.retry_after_ms for refusal in refusals)), default=None)
    raise Refusal(code, "; ".join(map(str, refusals)), wait)


def _ask(name: str, provider: Provider, asked: Prompt, seconds: float) -> Result:
    if not provider.model_name:
        raise Refusal(400, f"no model is set. Add model_name under [llm.{name}].")
    base = (provider.base_url or KNOWN_PROVIDERS[name]).rstrip("/")
    api = provider.api or (
        "anthropic" if "anthropic" in name or "anthropic.com" in base else "openai"
    )
    if api == "anthropic":
        response, read = _post(*_to_anthropic(base, provider, asked), seconds), _from_anthropic
    else:
        response, read = _post_to_openai(*_to_openai(base, provider, asked), seconds), _from_openai
    if not response.is_success:
        raise _http_refusal(response)
    try:
        body = response.json()
        text = _valid_utf8(read(body))
    except (ValueError, LookupError, TypeError, AttributeError):
        raise Refusal(502, f"its reply holds no text: {_error_message(response)}") from None
    if not text.strip():
        raise Refusal(502, "its answer is empty.")
    model = body.get("model") or provider.model_name
    return Result("text", text, {"provider": name, "model": model, "usage": _usage(body)})


def _usage(body: dict[str, Any]) -> dict[str, Any] | None:
    """Return the provider's own figures, with the two totals under the names that orch reads."""
    if not isinstance(usage := body.get("usage"), dict):
        return None
    names = {"input_tokens": "prompt_tokens", "output_tokens": "completion_tokens"}
    return usage | {ours: usage[theirs] for ours, theirs in names.items() if theirs in usage}


def _check_ending(key: str, reason: Any, detail: Any = None) -> None:
    """Raise a Refusal if the model stopped before it had given a whole answer."""
    if reason in _BAD_ENDINGS:
        code, message = _BAD_ENDINGS[reason]
        said = f" It said: {detail}" if detail else ""
        raise Refusal(code, message.format(f"{key}: {reason}") + said)


_Post = tuple[str, dict[str, str], dict[str, Any]]


def _to_openai(base: str, provider: Provider, asked: Prompt) -> _Post:
    system = [{"role": "system", "content": asked.system}] if asked.system else []
    messages = [*system, {"role": "user", "content": asked.prompt}]
    limit = {limit_key(base): provider.max_tokens} if provider.max_tokens else {}
    headers = {"Authorization": f"Bearer {provider.api_key}"} if provider.api_key else {}
    url = f"{_versioned(base)}/chat/completions"
    return url, headers, {"model": provider.model_name, "messages": messages, **limit}


def limit_key(base_url: str) -> str:
    """Return the name of the token limit in the chat completions API at this URL.

    OpenAI's newer models refuse `max_tokens`, while many compatible servers know no other name.
    """
    with suppress(httpx.InvalidURL):
        if httpx.URL(base_url).host.endswith(_OPENAI_HOSTS):
            return "max_completion_tokens"
    return "max_tokens"


def _post_to_openai(
    url: str, headers: dict[str, str], body: dict[str, Any], seconds: float
) -> httpx.Response:
    """Post the request, and again if the server, such as a proxy, asks for the newer limit key."""
    deadline = time.monotonic() + seconds
    response = _post(url, headers, body, seconds)
    is_key_refused = response.status_code == 400 and "max_completion_tokens" in response.text
    if not (is_key_refused and "max_tokens" in body):
        return response
    body["max_completion_tokens"] = body.pop("max_tokens")
    return _post(url, headers, body, max(0.1, deadline - time.monotonic()))


def _from_openai(body: Any) -> str:
    choice = body["choices"][0]
    message, error = choice.get("message") or {}, choice.get("error")
    if refusal := message.get("refusal"):
        _check_ending("message", "refusal", refusal)
    detail = error.get("message") if isinstance(error, dict) else error
    _check_ending("finish_reason", choice.get("finish_reason"), detail)
    return "".join(message["content"] or "")


def _to_anthropic(base: str, provider: Provider, asked: Prompt) -> _Post:
    body = {
        "model": provider.model_name,
        "max_tokens": provider.max_tokens or _ANTHROPIC_MAX_TOKENS,
        "messages": [{"role": "user", "content": asked.prompt}],
        **({"system": asked.system} if asked.system else {}),
    }
    headers = {"x-api-key": provider.api_key or "", "anthropic-version": _ANTHROPIC_VERSION}
    return f"{base.removesuffix('/v1')}/v1/messages", headers, body


def _from_anthropic(body: Any) -> str:
    _check_ending("stop_reason", body.get("stop_reason"))
    return "".join(block["text"] for block in body["content"] if block["type"] == "text")


def _versioned(base: str) -> str:
    """Add /v1 to a bare host and port, which is how Ollama and LM Studio are often given."""
    return f"{base}/v1" if base.count("/") == 2 else base


class _TimeIsUp(Exception):
    pass


def _time_is_up(*_: object) -> None:
    raise _TimeIsUp


def _post(url: str, headers: dict[str, str], body: Any, seconds: float) -> httpx.Response:
    if not all(value.isascii() and value.isprintable() for value in headers.values()):
        raise Refusal(401, "its api_key holds a line break or another odd character. Correct it.")
    timeout = httpx.Timeout(None, connect=_CONNECT_SECS)
    # httpx limits each read, so a reply that trickles in would never time out.
    signal.signal(signal.SIGALRM, _time_is_up)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        is_local = is_loopback(httpx.URL(url).host)
        return httpx.post(url, headers=headers, json=body, timeout=timeout, trust_env=not is_local)
    except (httpx.TimeoutException, _TimeIsUp):
        raise Refusal(504, f"no answer in {seconds:.1f} seconds") from None
    except httpx.InvalidURL as error:
        raise Refusal(400, f"its base_url is not valid: {error}") from None
    except httpx.HTTPError as error:
        raise Refusal(502, f"cannot reach it: {error}") from None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _http_refusal(response: httpx.Response) -> Refusal:
    status, message = response.status_code, _error_message(response)
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        error = response.json()["error"]
        if "insufficient_quota" in (error.get("code"), error.get("type")):  # It comes as a 429.
            return Refusal(402, f"its quota is used up (insufficient_quota): {message}")
    # A 4xx from an agent is never retried, so transient ones are reported as 5xx.
    wait = http_errors.retry_after_ms(response.headers)
    return Refusal(http_errors.code_for(status), f"HTTP {status}: {message}", wait)


def _valid_utf8(text: str) -> str:
    """Replace lone surrogates, which JSON can hold but UTF-8 cannot."""
    return text.encode(errors="replace").decode()


def _error_message(response: httpx.Response) -> str:
    with suppress(ValueError, LookupError, TypeError):
        return str(response.json()["error"]["message"])
    return response.text


if __name__ == "__main__":
    serve(execute)
