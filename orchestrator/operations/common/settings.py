"""Writes the initial settings file, and shows the settings in effect."""

import os
from importlib.resources import files
from pathlib import Path
from typing import Any

import msgspec

from config.home import Home
from config.settings import DERIVED, Settings
from protocol.errors import Conflict, InvalidInput

# These hold provider names. An API key of "ollama" is common, and must not get the name masked.
_NEVER_MASKED = ("default_provider", "fallback_providers")


def write_template(home: Home, replace: bool) -> Path:
    """Write the settings template and return its path. Overwrite a file only if `replace`."""
    if home.config is None:
        home.prepare()
    path = home.settings_file
    flags = os.O_WRONLY | os.O_CREAT | (os.O_TRUNC if replace else os.O_EXCL)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(os.open(path, flags, 0o600), "wb") as file:
            file.write(files("config").joinpath("template.toml").read_bytes())
    except FileExistsError:
        raise Conflict(f"{path} exists already. Edit it, or replace it with --force.") from None
    except OSError as error:
        raise InvalidInput(f"{path}: cannot write it: {error.strerror}. Check the path.") from None
    return path


def effective(settings: Settings) -> dict[str, Any]:
    """Return the settings in effect, laid out as in the file, with secrets masked."""
    shown: dict[str, Any] = msgspec.to_builtins(settings)
    shown["llm"] |= shown["llm"].pop("providers")
    shown["agents"] = {"default": shown["default_agent"], **shown["agents"]}
    return {key: _masked(value, settings) for key, value in shown.items() if key not in DERIVED}


def _masked(value: Any, settings: Settings) -> Any:
    if isinstance(value, dict):
        return {k: v if k in _NEVER_MASKED else _masked(v, settings) for k, v in value.items()}
    if isinstance(value, list | tuple):
        return [_masked(one, settings) for one in value]
    return settings.scrubbed(value, however_short=True) if isinstance(value, str) else value
