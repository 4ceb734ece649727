import pytest

from agents.llm_router_agent import limit_key
from tests.support.agents import configure
from tests.support.listener import open_listener
from tests.support.specs import job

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
    def run(first, *fallbacks, **more):
        one = {"api_key": KEY, "base_url": provider.url + "/v1", "model_name": "m", **more}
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


def completion(text, reason="stop", refused=None, **more):
    message = {"role": "assistant", "content": text, "refusal": refused}
    return COMPLETION | {"choices": [{"message": message, "finish_reason": reason, **more}]}


@pytest.mark.parametrize(
    ("api", "body", "code", "said"),
    [
        ("openai", completion("Half a", "length"), 422, "finish_reason: length"),
        ("openai", completion(None, "length"), 422, "Raise max_tokens"),
        ("openai", completion("Ha", "error", error={"message": "lost"}), 502, "It said: lost"),
        ("openai", completion(None, "content_filter"), 403, "content_filter"),
        ("openai", completion(None, refused="I will not"), 403, "It said: I will not"),
        ("openai", completion(" \n"), 502, "empty"),
        ("openai", completion(None), 502, "empty"),
        ("openai", {"error": {"message": "upstream is down"}}, 502, "upstream is down"),
        ("anthropic", MESSAGE | {"stop_reason": "max_tokens"}, 422, "stop_reason: max_tokens"),
        ("anthropic", MESSAGE | {"stop_reason": "refusal"}, 403, "stop_reason: refusal"),
        ("anthropic", MESSAGE | {"stop_reason": "model_context_window_exceeded"}, 422, "window"),
        ("anthropic", MESSAGE | {"content": []}, 502, "empty"),
    ],
)
def test_less_than_a_whole_answer_is_an_error_that_says_why(
    provider, execute, api, body, code, said
):
    provider.replies = [(200, body, {})]
    response = execute(api)
    assert (response["status"], response["code"]) == ("error", code) and said in response["error"]


def use(orch, provider, more=""):
    orch.settings(f'[llm.own]\nbase_url = "{provider.url}"\nmodel_name = "m"\n{more}')


@pytest.mark.parametrize(
    "reply",
    [
        (429, {"error": {"code": "insufficient_quota", "message": "Check your plan"}}, {}),
        (200, completion(None, refused="No"), {}),
    ],
)
def test_a_spent_quota_and_a_refusal_are_not_retried(orch, provider, reply):
    provider.replies = [reply] * 3
    use(orch, provider)
    assert orch.json("ask", "Greet me", code=1)["error"]["details"]["class"] == "invalid_request"
    assert len(provider.requests) == 1


@pytest.mark.parametrize(("exact", "wait"), [("250.5", 250.5), ("nan", 9000), ("soon", 9000)])
def test_retry_after_ms_comes_before_retry_after(provider, execute, exact, wait):
    provider.replies = [refusal(429, **{"retry-after-ms": exact, "Retry-After": "9"})]
    assert execute("openai")["retry_after_ms"] == wait


def test_the_token_limit_has_the_name_that_the_server_wants(provider, execute):
    assert limit_key("https://api.openai.com/v1") == "max_completion_tokens"
    assert limit_key("https://ours.openai.azure.com/openai/v1") == "max_completion_tokens"
    provider.replies = [refusal(400, "Use 'max_completion_tokens' instead."), (200, COMPLETION, {})]
    assert execute("openai", max_tokens=7)["data"] == "Hi"
    limits = [
        (r.body.get("max_tokens"), r.body.get("max_completion_tokens")) for r in provider.requests
    ]
    assert limits == [(7, None), (None, 7)]


@pytest.mark.parametrize(
    ("api", "body"),
    [
        ("openai", COMPLETION | {"usage": {"prompt_tokens": 9, "completion_tokens": 2}}),
        ("anthropic", MESSAGE | {"usage": {"input_tokens": 9, "output_tokens": 2}}),
    ],
)
def test_the_answer_reports_the_tokens(orch, provider, api, body):
    provider.replies = [(200, body, {})]
    use(orch, provider, f'api = "{api}"')
    usage = orch.json("ask", "Greet me")["usage"]
    assert usage == {"input_tokens": 9, "output_tokens": 2, "provider": "own", "model": "m"}


def test_triage_by_the_router_has_the_triage_timeout(orch, provider):
    verdicts = '[{"job_id": 1, "action": "fail", "confidence": 1, "reason": "broken"}]'
    provider.replies = [(200, completion(verdicts), {})]
    use(orch, provider, "[agents.llm_router_agent]\ntimeout_secs = 0.001")
    orch.run([job("a", "exit 9")], code=3, use_pending_failed=True)
    orch("recover", 1, "--ai-recovery", "--ai-agent", "llm_router_agent")
    assert orch.json("show", "a")["status"] == "failed"
