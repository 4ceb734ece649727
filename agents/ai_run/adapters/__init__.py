"""One adapter for each tool. It knows the tool's flags, and what its output means."""

from agents.ai_run.adapters.aider import Aider
from agents.ai_run.adapters.base import Adapter
from agents.ai_run.adapters.claude import Claude
from agents.ai_run.adapters.codex import Codex
from agents.ai_run.adapters.command import Command
from agents.ai_run.adapters.gemini import Gemini
from protocol.ai_runs import Tool

ADAPTERS: dict[Tool | None, type[Adapter]] = {
    "claude": Claude,
    "codex": Codex,
    "gemini": Gemini,
    "aider": Aider,
    None: Command,
}
