"""Keeps secrets out of a stored environment, and puts them back when a job starts.

In a stored value, each secret is replaced by its source between two NULs, which no real value can
hold. A source is a variable's name, or `FILE#KEY` for a secret written in a settings file. A
variable that is itself a source is stored as None.
"""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote

from config import token
from config.loading import parse_settings
from config.settings import KNOWN_PROVIDERS, SHORTEST_SECRET, SOUNDS_SECRET, Settings
from config.text import read_text
from protocol.errors import InvalidInput

_MARK = "\0"
_ESCAPED = "%"  # Before a source, it means that the secret was percent-encoded, as in a URL.
_PUBLIC_VARIABLES = ("USER", "LOGNAME", "HOSTNAME")


def withheld(environment: Mapping[str, str], settings: Settings) -> dict[str, str | None]:
    """Return the environment as it may be stored, with no secret in any value."""
    secrets = {token.VARIABLE: environment.get(token.VARIABLE, ""), **settings.secret_sources}
    secrets = {k: v for k, v in secrets.items() if v and not _is_public(k, v)}
    sources: dict[str, str] = {}
    for source, secret in secrets.items():
        sources.setdefault(secret, source)
        sources.setdefault(_escaped(secret), _ESCAPED + source)
    # A short secret turns up in other values by chance, so it counts only as a URL's password.
    forms = [
        re.escape(one) if len(one) >= SHORTEST_SECRET else f"(?<=:){re.escape(one)}(?=@)"
        for one in sorted(sources, key=len, reverse=True)
    ]
    pattern = re.compile("|".join(forms) or "(?!)")

    def stored(name: str, value: str) -> str | None:
        if name in secrets:
            return None
        if value in sources and SOUNDS_SECRET.search(name):
            return _MARK + sources[value] + _MARK
        return pattern.sub(lambda found: _MARK + sources[found[0]] + _MARK, value)

    return {name: stored(name, value) for name, value in environment.items()}


def restored(stored: Mapping[str, str | None], own: Mapping[str, str]) -> dict[str, str]:
    """Return a stored environment with its secrets filled in from the environment `own`.

    A variable whose secret cannot be found takes its value from `own`, or else is left out.
    """
    values = {name: _filled(value, own) for name, value in stored.items()}
    values = {name: own.get(name) if value is None else value for name, value in values.items()}
    return {name: value for name, value in values.items() if value is not None}


def _filled(value: str | None, own: Mapping[str, str]) -> str | None:
    if value is None:
        return None
    parts = value.split(_MARK)
    for place in range(1, len(parts), 2):
        if not (secret := _look_up(parts[place].removeprefix(_ESCAPED), own)):
            return None
        parts[place] = _escaped(secret) if parts[place].startswith(_ESCAPED) else secret
    return "".join(parts)


def _look_up(source: str, own: Mapping[str, str]) -> str | None:
    file, _, _ = source.rpartition("#")
    if not file:
        return own.get(source)
    with suppress(InvalidInput):
        settings = parse_settings(read_text(Path(file)), Path(file), own, strict=False)
        return settings.secret_sources.get(source)
    return None


def _escaped(secret: str) -> str:
    return quote(os.fsencode(secret), safe="")


def _is_public(source: str, value: str) -> bool:
    """Return whether the value is a user's name, a path that exists, or a key such as "ollama"."""
    is_path = os.path.isabs(value) and os.path.exists(value)
    return is_path or source in _PUBLIC_VARIABLES or value in KNOWN_PROVIDERS
