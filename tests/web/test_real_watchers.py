"""A real Prometheus and a real browser watch an agent's health with a `read` token."""

import json
import re
import shutil
import subprocess
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import httpx
import pytest
from playwright.sync_api import expect

from tests.support.agents import call, configure, script
from tests.support.browser import open_browser
from tests.support.manual import ROOT, blocks
from tests.support.orch import cannot_run, wait_for
from tests.web.test_access import create

pytestmark = pytest.mark.real

PROMETHEUS = ROOT / ".venv/prometheus/bin/prometheus"
FRAGILE = (
    "retry.max_attempts = 1\ncircuit_breaker = { failure_threshold = 1, cooldown_ms = 600000 }\n"
)


@pytest.fixture
def prometheus(orch, server):
    """It runs on the example files, with only the port and the intervals changed."""
    if not PROMETHEUS.exists():
        cannot_run("needs Prometheus: run `make .venv/prometheus/bin/prometheus`")
    settings = (ROOT / "docs/examples/prometheus.yml").read_text()
    settings = settings.replace("8181", str(server.port)).replace("15s", "500ms")
    (orch.folder / "prometheus.yml").write_text(settings)
    shutil.copy(ROOT / "docs/examples/alerts.yml", orch.folder)
    (orch.folder / "orch.token").write_text(create(orch, "prometheus", "read") + "\n")
    command = [PROMETHEUS, "--config.file=prometheus.yml", "--web.listen-address=127.0.0.1:0"]
    with (
        open(orch.folder / "prometheus.log", "w") as log,
        subprocess.Popen(command, cwd=orch.folder, stderr=log) as process,
    ):
        try:
            port = wait_for(lambda: listening_port(process.pid))
            with httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False) as client:
                wait_for(lambda: client.get("/-/ready").is_success)
                yield lambda path: client.get(f"/api/v1/{path}").json()["data"]
        finally:
            process.kill()


def listening_port(pid):
    """Prometheus does not say which free port it got."""
    sockets = subprocess.check_output(["ss", "-Hltnp"], text=True)
    found = re.search(rf"127\.0\.0\.1:(\d+) .*pid={pid},", sockets)
    return found and found[1]


def test_prometheus_alerts_on_an_open_circuit_until_it_is_reset(orch, prometheus):
    def firing():
        alerts = [one for one in prometheus("alerts")["alerts"] if one["state"] == "firing"]
        return [(one["labels"]["alertname"], one["labels"].get("name")) for one in alerts]

    def target():
        return next(iter(prometheus("targets")["activeTargets"]), {})

    configure(orch, FRAGILE)
    wait_for(lambda: target().get("health") == "up")
    assert firing() == []
    call(orch, script(503), code=1)
    assert wait_for(firing) == [("OrchCircuitOpen", "a")]
    orch("agents", "reset", "a")
    wait_for(lambda: not firing())
    for rule in prometheus("rules")["groups"][0]["rules"]:
        for metric in re.findall(r"orch_\w+", rule["query"]):
            assert prometheus(f"query?query={metric}")["result"], metric
    orch("token", "revoke", "prometheus")
    wait_for(lambda: "401" in target()["lastError"])


def test_the_manuals_page_reads_the_agents_from_an_allowed_origin_only(orch, server):
    (page_text,) = blocks(ROOT / "docs/how-to/access.md", "html")
    page_text = page_text.replace("http://127.0.0.1:8181", server.url)
    token = create(orch, "status-page", "read")
    (orch.folder / "index.html").write_text(page_text.replace("orch_token_...", token))
    handler = partial(SimpleHTTPRequestHandler, directory=orch.folder)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as site, open_browser() as browser:
        threading.Thread(target=site.serve_forever, args=[0.02], daemon=True).start()
        origin, page = f"http://127.0.0.1:{site.server_port}", browser.new_page()
        page.goto(origin)
        expect(page.locator("pre")).to_contain_text("Failed to fetch")
        configure(orch, f"[server]\nallowed_origins = {json.dumps([origin])}")
        wait_for(lambda: server.get("/agents", headers={"Origin": origin}).is_success)
        page.reload()
        expect(page.locator("pre")).to_contain_text("a: healthy")
        orch("token", "revoke", "status-page")
        page.reload()
        expect(page.locator("pre")).to_contain_text("revoked")
        site.shutdown()
