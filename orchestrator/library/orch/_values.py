"""Turns Python values into JSON and back.

What JSON cannot hold is pickled into a file in the output folder, and the JSON only points to it.
So the supervisor and the server, which see only the JSON, never load a pickle.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from typing import Any

TAG = "$orch"
MARK = "{\u2060"  # This begins a slot that orch fills, so no text of the user's may hold it.
_FOLDER = "python_values"
_DEEPEST = 50
_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}


class Placeholder:
    """The base of what stands in a value for something that is known only later."""

    __slots__ = ()


class Pickled:
    """A value that JSON cannot hold. `place` is set once it has been written."""

    def __init__(self, value: object) -> None:
        import pickle

        self.kind = f"{type(value).__module__}.{type(value).__qualname__}"
        try:
            self.data = pickle.dumps(value, protocol=4)
        except Exception as error:
            raise TypeError(
                f"A {self.kind} cannot be passed between jobs, because it is not JSON and cannot "
                f"be pickled: {error}"
            ) from None
        self.place: dict[str, Any] = {}


class Encoded:
    """A snapshot of a value, as JSON apart from its placeholders and its pickled parts."""

    def __init__(self, value: object) -> None:
        self.placeholders: list[Any] = []
        self.pickled: list[Pickled] = []
        self._above: set[int] = set()
        self.tree = self._encode(value)

    def _encode(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind is bool or (kind is int and abs(value) < 2**63):
            return value
        if (kind is float and math.isfinite(value)) or (kind is str and _is_plain(value)):
            return value
        if isinstance(value, Placeholder):
            self.placeholders.append(value)
            return value
        is_collection = kind in (list, dict, tuple, set, frozenset)
        if not is_collection or len(self._above) > _DEEPEST or id(value) in self._above:
            self.pickled.append(Pickled(value))
            return self.pickled[-1]
        self._above.add(id(value))
        try:
            return self._encode_collection(value)
        finally:
            self._above.remove(id(value))

    def _encode_collection(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._encode(one) for one in value]
        if isinstance(value, dict):
            if all(type(key) is str and key != TAG and _is_plain(key) for key in value):
                return {key: self._encode(one) for key, one in value.items()}
            pairs = [[self._encode(key), self._encode(one)] for key, one in value.items()]
            return {TAG: "dict", "items": pairs}
        # A set's order differs between runs, and the same graph must look the same.
        items = value if isinstance(value, tuple) else sorted(value, key=repr)
        return {TAG: type(value).__name__, "items": [self._encode(one) for one in items]}


def _is_plain(text: str) -> bool:
    if text.isascii():
        return True
    try:
        return MARK.encode() not in text.encode()
    except UnicodeEncodeError:
        return False


def write(pickled: Iterable[Pickled], output_folder: str) -> None:
    """Write the values to one file, which is named by its content, and sync it to disk."""
    if not (parts := list(pickled)):
        return
    import hashlib

    data = b"".join(one.data for one in parts)
    folder = os.path.join(output_folder, _FOLDER)
    path, offset = os.path.join(folder, hashlib.sha256(data).hexdigest() + ".pickle"), 0
    for one in parts:
        one.place = {TAG: "pickle", "type": one.kind, "file": path}
        one.place.update(offset=offset, size=len(one.data))
        offset += len(one.data)
    os.makedirs(folder, exist_ok=True)
    if not os.path.exists(path):
        with open(draft := f"{path}.{os.urandom(6).hex()}", "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def decode(tree: Any) -> Any:
    """Return the Python value that this JSON stands for."""
    if type(tree) is list:
        return [decode(one) for one in tree]
    if type(tree) is not dict:
        return tree
    kind = tree.get(TAG)
    if kind == "pickle":
        return _load(tree)
    if kind == "dict":
        return {decode(key): decode(value) for key, value in tree["items"]}
    if isinstance(kind, str) and kind in _COLLECTIONS:
        return _COLLECTIONS[kind](decode(tree["items"]))
    return {key: decode(value) for key, value in tree.items()}


def _load(place: dict[str, Any]) -> Any:
    import pickle

    path = place["file"]
    # A command's output is JSON too, and must not be able to have just any file unpickled.
    if os.path.basename(os.path.dirname(path)) != _FOLDER or not path.endswith(".pickle"):
        raise ValueError(f"{path} is not a value that orch has stored.")
    with open(path, "rb") as file:
        file.seek(place["offset"])
        return pickle.loads(file.read(place["size"]))
