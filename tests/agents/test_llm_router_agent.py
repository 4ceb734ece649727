import pytest

from tests.support.agents import configure
from tests.support.listener import open_listener

KEY = "sk-test-0123456789"
COMPLETION = {
    "object": "chat.completion",
    "model": "m",
    "choices": [
        {"index": 0, "message": {"role": "assistant", "content": "Hi"}, "finish_reason": "stop"}
    ],
}
MESSAGE = {
    "type": "message",
    "role": "assistant",
    "content": [{"type": "thinking", "thinking": "hm"}, {"type": "text", "text": "Hello"}],
    "stop_reason": "end_turn",
}


def refusal(status, message="no", **headers):
    return status, {"error": {"type": "error", "message": message}}, headers


@pytest.fixture
def provider():
    with open_listener() as listener:
        yield listener


@pytest.fixture
def execute(run_agent, provider):
    def run(first, *fallbacks):
        one = {"api_key": KEY, "base_url": provider.url + "/v1", "model_name": "m"}
        llm = {"default_provider": first, "fallback_providers": fallbacks}
        llm["providers"] = dict.fromkeys(["openai", "anthropic"], one)
        return run_agent("llm_router_agent", {"llm": llm}, "execute", {"prompt": "Greet me"})

    return run


def test_it_speaks_chat_completions(provider, execute):
    provider.replies = [(200, COMPLETION, {})]
    assert execute("openai")["data"] == "Hi"
    (sent,) = provider.requests
    assert (sent.path, sent.headers["Authorization"]) == ("/v1/chat/completions", f"Bearer {KEY}")
    assert sent.body == {"model": "m", "messages": [{"role": "user", "content": "Greet me"}]}


def test_it_falls_back_in_order_and_speaks_anthropic_messages(provider, execute):
    provider.replies = [refusal(500), (200, MESSAGE, {})]
    assert execute("openai", "anthropic")["data"] == "Hello"
    sent = provider.requests[1]
    assert (sent.path, sent.headers["x-api-key"]) == ("/v1/messages", KEY)
    assert (sent.headers["anthropic-version"], sent.body["max_tokens"]) == ("2023-06-01", 4096)


@pytest.mark.parametrize(
    ("reply", "code"),
    [
        (refusal(429), 503),
        (refusal(501), 503),
        (refusal(529), 503),
        ((200, {"choices": []}, {}), 502),
    ],
)
def test_what_may_pass_comes_back_retryable(provider, execute, reply, code):
    provider.replies = [reply]
    assert execute("openai")["code"] == code


def test_a_bad_key_is_not_retryable_and_is_not_repeated(provider, execute):
    provider.replies = [refusal(401, f"Incorrect API key provided: {KEY}")]
    response = execute("openai")
    assert response["code"] == 401 and KEY not in str(response)


def test_retry_after_is_honoured_and_the_key_is_stored_nowhere(orch, provider):
    provider.replies = [refusal(429, **{"Retry-After": "2"}), (200, COMPLETION, {})]
    orch.env["API_KEY"] = KEY
    configure(
        orch,
        f"""
        [llm.own]
        api_key = "{{{{API_KEY}}}}"
        base_url = "{provider.url}"
        model_name = "m"
    """,
    )
    assert orch("ask", "Greet me").stdout == "Hi\n"
    assert "retrying in 2s" in orch("events", 1).stdout
    assert not any(
        KEY.encode() in path.read_bytes() for path in orch.home.rglob("*") if path.is_file()
    )


def test_retry_after_outlives_a_fallback_that_fails_too(provider, execute):
    provider.replies = [refusal(429, **{"Retry-After": "5"}), refusal(500, "half \ud83d")]
    assert execute("openai", "anthropic")["retry_after_ms"] == 5000
