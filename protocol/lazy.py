"""Puts off compiling a module's regular expressions until they are used.

Compiling all of them on import would take a twentieth of a short command's time.
"""

import re
from typing import Any, cast


def regex(pattern: str, flags: int = 0) -> re.Pattern[str]:
    """Return a stand-in for `re.compile(pattern, flags)`, with the same methods and attributes.

    Call its methods. The functions of `re` do not accept it.
    """
    return cast(re.Pattern[str], _Regex(pattern, flags))


class _Regex:
    def __init__(self, pattern: str, flags: int) -> None:
        self.pattern = pattern
        self._flags = flags

    def __getattr__(self, name: str) -> Any:
        found = getattr(re.compile(self.pattern, self._flags), name)
        setattr(self, name, found)  # Later look-ups find it without coming here.
        return found
