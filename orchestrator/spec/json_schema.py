"""Builds the JSON Schema of a workflow file from the records that read one.

It allows the short forms that orch reads, such as one value for a list, or a `{slot}` for a number.
It cannot see what only `orch validate` does, such as an unknown name or a cycle.
"""

import re
import types
import typing
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal

from msgspec import NODEFAULT, structs

from orchestrator.spec import values
from orchestrator.spec.descriptions import DESCRIPTIONS
from orchestrator.spec.inputs import InputSpec
from orchestrator.spec.kinds import KEYS, OWNERS
from orchestrator.spec.loading import SECTIONS
from orchestrator.spec.schema import JobDefaults, JobSpec, Operational, Record, WorkflowSpec
from orchestrator.spec.sweeps import SweepKeys
from orchestrator.spec.variables import SWEPT_SECTIONS

Schema = dict[str, Any]

_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_SLOT = r"\{.+\}"
_TEXT: Schema = {"type": ["string", "number", "boolean"]}  # `name: 2024` is read as text.
_AMOUNT = rf"[0-9]|{_SLOT}"  # Sizes and durations have many forms, and each has a digit.
_TRUTHS = "true|false|yes|no|on|off|True|False|Yes|No|On|Off|TRUE|FALSE|YES|NO|ON|OFF"
_BOOLEAN: Schema = {"type": ["boolean", "string"], "pattern": f"^({_TRUTHS})$|{_SLOT}"}
_PARAMETERS: Schema = {
    "type": "object",
    "additionalProperties": {"type": [*_TEXT["type"], "array"], "minItems": 1},
}


def _amount(**bounds: float) -> Schema:
    return {"type": ["number", "string"], "pattern": _AMOUNT, **bounds}


_SCALARS: dict[Any, Schema] = {
    values.Size: _amount(minimum=0),
    values.LogSize: _amount(minimum=0),
    values.Seconds: _amount(minimum=0),
    values.Timeout: _amount(exclusiveMinimum=0),
    values.Duration: _amount(exclusiveMinimum=0),
    values.Multiplier: _amount(minimum=1, maximum=1_000),
    values.Filled: _TEXT | {"pattern": r"\S"},
    values.Name: _TEXT | {"pattern": r"\S"},
    values.Identifier: {"type": "string", "pattern": "^[A-Za-z_][A-Za-z0-9_]*$"},
    values.Function: {"type": "string", "pattern": f".:.|{_SLOT}"},
}
_BY_PARSER = {typing.get_args(hint)[1]: schema for hint, schema in _SCALARS.items()}


def workflow_schema() -> Schema:
    """Return the schema as a document of its own."""
    root, definitions = workflow_definitions("#/$defs/")
    return {"$schema": _DIALECT, "title": "orch workflow", **root, "$defs": definitions}


def workflow_definitions(prefix: str) -> tuple[Schema, dict[str, Schema]]:
    """Return the schema of a workflow, and the schemas that it refers to as `prefix` + name."""
    builder = _Builder(prefix)
    return builder.workflow(), builder.definitions


class _Builder:
    """Converts types to schemas, and collects a definition for each record that it meets."""

    def __init__(self, prefix: str) -> None:
        self.definitions: dict[str, Schema] = {}
        self._prefix = prefix

    def workflow(self) -> Schema:
        sweep = self._fields(SweepKeys) | {"parameters": _PARAMETERS}
        keys = {
            section: _one_or_many(self._reference(record, sweep if is_swept else None))
            for section, (_, record) in SECTIONS.items()
            for is_swept in [section in SWEPT_SECTIONS]
        }
        declaration = {"if": {"type": "object"}, "then": self._reference(InputSpec)}
        keys |= {
            "inputs": self._of(dict[values.Identifier, Any])
            | {"additionalProperties": declaration},
            "variables": self._of(dict[values.Identifier, str]),
            **{key: one for key, one in sweep.items() if key in DESCRIPTIONS[WorkflowSpec]},
        }
        keys["jobs"] |= {"minItems": 1}
        return self._record(WorkflowSpec, keys, required=["jobs"])

    def _reference(self, record: type[Record], sweep: dict[str, Schema] | None = None) -> Schema:
        if record.__name__ not in self.definitions:
            self.definitions[record.__name__] = self._record(record, sweep or {})
        return {"$ref": self._prefix + record.__name__}

    def _record(
        self, record: type[Record], more: dict[str, Schema], required: Iterable[str] = ()
    ) -> Schema:
        """Return a record's schema. `more` has the keys beside its fields that others read."""
        needed = [*(one.name for one in structs.fields(record) if one.required), *required]
        described = DESCRIPTIONS[SweepKeys] | DESCRIPTIONS[record]
        ignored = {"description": "orch accepts this key, and does not act on it."}
        schema: Schema = {
            "type": "object",
            "properties": {
                key: {"description": described[key], **(one if key in needed else _or_null(one))}
                for key, one in (self._fields(record) | more).items()
            },
            "patternProperties": {
                "^x-": {"description": "A key of your own, which orch ignores."},
                **{_as_regex(pattern): ignored for pattern in record.IGNORED},
            },
            "additionalProperties": False,
        }
        return schema | ({"required": needed} if needed else {}) | _RULES.get(record, dict)()

    def _fields(self, record: type[Record]) -> dict[str, Schema]:
        hints = typing.get_type_hints(record, include_extras=True)
        found = {}
        for one in structs.fields(record):
            is_shown = one.default is not NODEFAULT and one.default != ""
            is_plain = isinstance(one.default, str | int | float)
            default = {"default": one.default} if is_shown and is_plain else {}
            found[one.name] = self._of(hints[one.name]) | default
        found |= {alias: found[name] for alias, name in record.ALIASES.items()}
        return {key: one for key, one in found.items() if key not in record.HIDDEN}

    def _of(self, hint: Any) -> Schema:
        """Return the schema of what `binding.reader_for` reads as this type."""
        origin, arguments = typing.get_origin(hint), typing.get_args(hint)
        if origin in (typing.Union, types.UnionType):
            return self._of(arguments[0])
        if origin is Annotated:
            parse = next((one for one in arguments[1:] if one is not Operational), None)
            return _scalar(parse) if parse else self._of(arguments[0])
        if origin is Literal:
            return _choice(arguments)
        if origin is tuple:
            return _one_or_many(self._of(arguments[0]))
        if origin is dict:
            names, each = self._of(arguments[0]), _or_null(self._of(arguments[1]))
            named = {"pattern": names["pattern"]} if "pattern" in names else {}
            return {"type": "object", "propertyNames": named, "additionalProperties": each}
        if hint is Any:
            return {}
        if not issubclass(hint, Record):
            return {str: _TEXT, bool: _BOOLEAN}[hint]
        if hint.SHORT_FORM:
            short = self._fields(hint)[hint.SHORT_FORM]
            return {"if": {"type": "object"}, "then": self._reference(hint), "else": short}
        return self._reference(hint)


def _scalar(parse: Callable[[str], Any]) -> Schema:
    if not isinstance(parse, values.WholeNumber):
        return _BY_PARSER.get(parse, _TEXT)
    return {
        "type": ["integer", "string"],
        "minimum": parse.least,
        "maximum": parse.most,
        "pattern": rf"^\s*[-+]?[0-9]+\s*$|{_SLOT}",
    }


def _choice(choices: tuple[str, ...]) -> Schema:
    """Return the schema of a choice, which may also be written like `TimeSeries` or as a slot."""
    capitalized = "|".join(one.title().replace("_", "") for one in choices)
    other = {"type": "string", "pattern": f"^({capitalized})$|{_SLOT}"}
    return {"if": other, "else": {"enum": list(choices)}}


def _one_or_many(item: Schema) -> Schema:
    return {"if": {"type": "array"}, "then": {"items": _or_null(item)}, "else": item}


def _or_null(schema: Schema) -> Schema:
    """Also allow null, which is the same as leaving the key out."""
    if not schema:
        return schema
    if kind := schema.get("type"):
        return schema | {"type": [*([kind] if isinstance(kind, str) else kind), "null"]}
    beside = {key: one for key, one in schema.items() if key == "default"}
    inner = {key: one for key, one in schema.items() if key != "default"}
    return {**beside, "if": {"type": "null"}, "else": inner}


def _as_regex(pattern: str) -> str:
    return "^" + ".*".join(map(re.escape, pattern.split("*"))) + "$"


def _given(key: str) -> Schema:
    return {"required": [key], "properties": {key: {"not": {"type": "null"}}}}


def _without(keys: Iterable[str]) -> Schema:
    return {"properties": {key: {"type": "null"} for key in sorted(keys)}}


def _one_way_to_retry() -> Schema:
    return {"not": {"allOf": [_given("retry"), _given("retries")]}}


def _job_rules() -> Schema:
    """Return the rules that a job's keys all belong to one kind of work."""
    *kinds, plain = KEYS.values()
    rules: Schema = _given(plain.selector)
    for kind in reversed(kinds):
        needs = {"oneOf": [_given(key) for key in kind.needs_one_of]}
        rules = {"if": _given(kind.selector), "then": _without(kind.refuses) | needs, "else": rules}
    owned = [
        {"if": _given(owner), "else": _without(key for key in OWNERS if OWNERS[key] == owner)}
        for owner in dict.fromkeys(OWNERS.values())
    ]
    return {"allOf": [rules, *owned], **_one_way_to_retry()}


_RULES: dict[type[Record], Callable[[], Schema]] = {
    JobSpec: _job_rules,
    JobDefaults: _one_way_to_retry,
}
