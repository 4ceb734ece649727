"""Takes secrets out of exported records, notifications, and the sources that are shown."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from config.settings import SHORTEST_SECRET, SOUNDS_SECRET, Settings
from protocol import lazy

LEFT_OUT = "<secret left out>"

# Narrower than SOUNDS_SECRET, which also matches the `author` and the `keyword` of a payload.
_SECRET_NAME = (
    r"[\w-]{0,60}?(?:(?:api|access|private|secret)[_-]?key|token|secret|passw(?:or)?d|passphrase"
    r"|credentials?|authorization)"
)
_IS_SECRET_NAME = lazy.regex(_SECRET_NAME, re.IGNORECASE)
_PRIVATE_VARIABLE = lazy.regex(
    r"(^|_)(pat|pw|pwd|pass|pin|dsn|cookies?|session|headers?|webhook|cert|salt)(_|$)",
    re.IGNORECASE,
)
# A variable travels only if its value is plainly a setting: a word, a number, a path or a bare URL.
_PLAIN_VALUE = lazy.regex(r"[\w.,:/~+ -]*")
_LOOKS_RANDOM = lazy.regex(r"[^\W_]{20}|(?=[^\W_]*\d)(?=[^\W_]*[^\W\d_])[^\W_]{10}")
_IN_ANY_TEXT = (
    lazy.regex(r"(://[^\s/:@]{0,200}:)(?![$<{])[^\s/@]+(?=@)"),
    lazy.regex(r"(\bBearer )(?=[\w.~+/-]*\d)[\w.~+/-]{8,}=*"),
    lazy.regex(r"()\b(?:sk-|gh[pousr]_|github_pat_|xox[a-z]-|AIza|AKIA)(?=[\w-]*\d)[\w-]{16,}"),
)
_IN_A_COMMAND = lazy.regex(
    rf"""((?:\b{_SECRET_NAME}=|--{_SECRET_NAME}\ |\b[A-Z_]{{0,60}}_KEY=|x-api-key:\ ?)["']?)
    (?![$`/~{{<-])(?:(?<=")[^"$`]+(?=")|(?<=')[^']+(?=')|[^\s"';&|)]+)""",
    re.IGNORECASE | re.VERBOSE,
)


class Redactor:
    """Replaces what is known to be a secret, or is written like one, with a mask."""

    def __init__(
        self,
        settings: Settings,
        environments: Iterable[Mapping[str, str | None]],
        mask: str = LEFT_OUT,
    ) -> None:
        self._mask = mask
        known = set(settings.secrets)
        for environment in environments:
            known.update(
                value
                for name, value in environment.items()
                if value and not os.path.isabs(value) and _is_secret_variable(name, value)
            )
        long_enough = (one for one in known if len(one) >= SHORTEST_SECRET)
        self._known = sorted(long_enough, key=len, reverse=True)

    def record(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Return the fields of a prompt, a profile or a schedule without their secrets."""
        kept = {key: self.value(key, value) for key, value in fields.items() if key != "name"}
        if "env" in fields:
            kept["env"] = {k: self._variable(k, v) for k, v in fields["env"].items()}
        return {"name": fields["name"], **kept}

    def _variable(self, name: str, value: str) -> str:
        is_private = SOUNDS_SECRET.search(name) or _PRIVATE_VARIABLE.search(name)
        is_plain = _PLAIN_VALUE.fullmatch(value) and not _LOOKS_RANDOM.search(value[:1_000])
        is_safe = is_plain and not is_private and self.value(name, value) == value
        return value if is_safe or not value else self._mask

    def value(self, key: str, value: Any) -> Any:
        """Return a JSON value without its secrets. Its key may show that all of it is one."""
        if isinstance(value, dict):
            return {inner: self.value(inner, one) for inner, one in value.items()}
        if isinstance(value, list | tuple):
            return [self.value(key, one) for one in value]
        if not (isinstance(value, str) and value):
            return value
        if _IS_SECRET_NAME.fullmatch(key):
            return self._mask
        # A prompt may well quote code, in which `token=next_token` is no secret.
        return self.text(value, has_commands=key != "text")

    def text(self, text: str, has_commands: bool = True) -> str:
        """Return the text without its secrets."""
        for secret in self._known:
            text = text.replace(secret, self._mask)
        for pattern in (*_IN_ANY_TEXT, _IN_A_COMMAND) if has_commands else _IN_ANY_TEXT:
            text = pattern.sub(rf"\1{self._mask}", text)
        return text


def names_a_secret(name: str, is_variable: bool = False) -> bool:
    """Return whether a key is named like a secret. More names count for a variable."""
    is_private = is_variable and (SOUNDS_SECRET.search(name) or _PRIVATE_VARIABLE.search(name))
    return bool(is_private or _IS_SECRET_NAME.fullmatch(name))


def _is_secret_variable(name: str, value: str) -> bool:
    is_likely = SOUNDS_SECRET.search(name) and _LOOKS_RANDOM.search(value[:1_000])
    return bool(_IS_SECRET_NAME.fullmatch(name) or is_likely)
