"""Runs orch, the pinned AI tools and the mock provider together, cut off from everything else.

They share a network that has only loopback, and processes of their own that all end with the test.
They get a new HOME, made-up keys, and nothing from the environment of the tests. Mark the test
`real`, and use it like the `orch` fixture:

    def test_an_answer(tmp_path):
        with Confined(tmp_path) as orch:
            orch.script({"say": "Hello."})  # mock_provider.py lists the steps.
            orch("profile", "add", "claude")
            assert "Hello." in orch("exec", "--profile", "claude", "--text", "Hi").stdout
            assert "Hi" in json.dumps(orch.requests()[0]["body"])

`make .ai-tools/installed` installs the tools. A pid from inside means nothing outside, so never
signal one from the test: use `orch.inside`.
"""

import json
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

from orchestrator.worker import processes
from tests.support.orch import ORCH, Orch, cannot_run

TOOLS = Path(__file__).parents[2] / ".ai-tools"
_PROCESSOR = "arm64" if platform.machine() == "aarch64" else "x64"
_PROGRAMS = {
    "claude": TOOLS / f"node_modules/@anthropic-ai/claude-code-linux-{_PROCESSOR}/claude",
    "codex": TOOLS / "node_modules/.bin/codex",
    "gemini": TOOLS / "node_modules/.bin/gemini",
    "aider": TOOLS / "aider/bin/aider",
}
_PORT = 8900  # Every test has a network to itself.
_URL = f"http://127.0.0.1:{_PORT}"
_KEY = "made-up-key"

_VARIABLES = {
    "ANTHROPIC_BASE_URL": _URL,
    "ANTHROPIC_API_KEY": _KEY,
    "CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1",
    "CLAUDE_CODE_DISABLE_OFFICIAL_MARKETPLACE_AUTOINSTALL": "1",
    "CLAUDE_CODE_MAX_RETRIES": "1",
    "DISABLE_AUTOUPDATER": "1",
    "DISABLE_ERROR_REPORTING": "1",
    "DISABLE_TELEMETRY": "1",
    "ENABLE_CLAUDEAI_MCP_SERVERS": "false",
    "GOOGLE_GEMINI_BASE_URL": _URL,
    "GEMINI_API_KEY": _KEY,
    "GEMINI_FORCE_FILE_STORAGE": "true",
    "GEMINI_TELEMETRY_ENABLED": "false",
    "OPENAI_API_BASE": f"{_URL}/v1",
    "OPENAI_API_KEY": _KEY,
    "AIDER_ANALYTICS": "false",
    "AIDER_CHECK_UPDATE": "false",
    "AIDER_MODEL": "openai/gpt-4o",
    "AIDER_SHOW_RELEASE_NOTES": "false",
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
}

_CODEX_SETTINGS = f"""
model_provider = "mock"
chatgpt_base_url = "{_URL}"
check_for_update_on_startup = false
web_search = "disabled"
analytics.enabled = false
feedback.enabled = false
otel = {{ exporter = "none", trace_exporter = "none", metrics_exporter = "none" }}
features = {{ plugins = false, apps = false }}

[model_providers.mock]
name = "mock"
base_url = "{_URL}/v1"
env_key = "OPENAI_API_KEY"
wire_api = "responses"
request_max_retries = 0
stream_max_retries = 0
"""

_GEMINI_SETTINGS = {
    "general": {"enableAutoUpdate": False, "enableAutoUpdateNotification": False},
    "privacy": {"usageStatisticsEnabled": False},
    "telemetry": {"enabled": False},
    "security": {"auth": {"selectedType": "gemini-api-key"}},
    "model": {"name": "gemini-2.5-pro"},
}


class Confined(Orch):
    """The `orch` command, inside namespaces that last as long as the `with` block."""

    def __init__(self, root):
        needs = [shutil.which(name) for name in ("unshare", "nsenter", "ip", "node")]
        if os.geteuid() or not all(needs) or not all(map(Path.exists, _PROGRAMS.values())):
            cannot_run("this needs root, unshare, ip, node and `make .ai-tools/installed`")
        super().__init__(root)
        self.root = root
        self._unshare, self.program, self._ip, node = needs
        (root / "bin").mkdir()
        for name, program in (_PROGRAMS | {"node": node}).items():
            (root / "bin" / name).symlink_to(program)
        self.env |= _VARIABLES | {"PATH": f"{root}/bin:/usr/bin:/bin"}
        (prices,) = TOOLS.glob("aider/lib/*/site-packages/litellm/model_prices_*_backup.json")
        for name, text in {
            ".codex/config.toml": _CODEX_SETTINGS,
            ".gemini/settings.json": json.dumps(_GEMINI_SETTINGS),
            ".aider/caches/model_prices_and_context_window.json": prices.read_text(),
            ".gitconfig": "[user]\nname = Tester\nemail = tester@example.com\n",
        }.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(text)

    def __enter__(self):
        self.script({"say": "No script was given."})
        mock = [sys.executable, Path(__file__).with_name("mock_provider.py"), str(_PORT), self.root]
        # bash is the first process there, because that one must reap the orphans.
        first = ["bash", "-c", '"$0" link set lo up || exit; "$@" & wait', self._ip, *mock]
        self._namespaces = subprocess.Popen(
            [self._unshare, "--net", "--pid", "--fork", "--kill-child", "--mount-proc", *first],
            env=self.env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
        )
        if self._namespaces.stdout.readline() != b"ready\n":
            self.__exit__()
            cannot_run("this machine does not allow new namespaces")
        spaces = f"/proc/{self._namespaces.pid}/ns"
        self._entry = [
            f"--net={spaces}/net",
            f"--mount={spaces}/mnt",
            f"--pid={spaces}/pid_for_children",
            f"--wdns={self.folder}",
        ]
        return self

    def __exit__(self, *error):
        self._namespaces.kill()
        self._namespaces.communicate()
        self.close()

    def start(self, *arguments, **options):
        return self.start_inside(ORCH, *arguments, **options)

    def start_inside(self, *command, **options):
        return super().start(*self._entry, *command, **options)

    def inside(self, *command, code=0, **options):
        """Run any command beside orch, and return the finished process."""
        return self.finish(self.start_inside(*command, **options), code)

    def kill_supervisor(self):
        ((holder,),) = self.sql("SELECT holder FROM lease")
        self.inside("bash", "-c", f"kill -9 {processes.pid_of(holder)}")

    def script(self, *steps):
        """Say how the provider answers from now on."""
        (self.root / "draft.json").write_text(json.dumps(steps))
        (self.root / "draft.json").replace(self.root / "script.json")

    def requests(self):
        """Return what the provider has been asked: the time `at` and the `body` of each request."""
        log = self.root / "requests.jsonl"
        return [json.loads(line) for line in log.read_text().splitlines()] if log.exists() else []

    def subscribe(self):
        """Log claude in with a subscription. Only that has limits with a stated reset."""
        self.env["CLAUDE_CODE_OAUTH_TOKEN"] = self.env.pop("ANTHROPIC_API_KEY")
