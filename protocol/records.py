"""The base of the records that have had a field renamed since a release."""

from typing import Any

from msgspec import Struct, StructMeta


class _RenamableMeta(StructMeta):
    def __call__(cls, *arguments: Any, **fields: Any) -> Any:
        if fields and (renamed := getattr(cls, "__renamed__", None)):
            for old in renamed.keys() & fields.keys():
                fields[renamed[old]] = fields.pop(old)
        return super().__call__(*arguments, **fields)


class Renamable(Struct, frozen=True, metaclass=_RenamableMeta):
    """A record whose constructor also takes the earlier names that `protocol.compat` lists."""
