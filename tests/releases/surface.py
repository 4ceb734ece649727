"""Lists what programs can rely on, one fact a line, so that a release can be frozen.

To freeze a release, run this file with that release's interpreter and give it an empty folder.
"""

import ast
import inspect
import sys
from enum import Enum
from importlib import import_module
from pathlib import Path

import click
import msgspec

PACKAGES = ("orchestrator", "agents", "resilience", "config", "protocol")


def interfaces():
    """Return every command, flag, route, parameter, JSON key and MCP tool."""
    from orchestrator.cli.main import orch

    return {*_commands(orch, "orch"), *_routes(), *_json_keys(), *_mcp_tools()}


def _commands(command, path):
    yield f"command {path}"
    for parameter in command.params:
        if isinstance(parameter, click.Option):
            yield from (f"flag {path} {flag}" for flag in parameter.opts + parameter.secondary_opts)
        else:
            yield f"argument {path} {parameter.name}"
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from _commands(command.get_command(context, name), f"{path} {name}")


def _routes():
    from orchestrator.web.server import ENDPOINTS

    for endpoint in ENDPOINTS:
        route = f"route {endpoint.method} {endpoint.path}"
        yield f"{route} -> {endpoint.status} {endpoint.handler.__name__}"
        yield from (f"{route} ?{name}" for name in endpoint.parameters)


def _json_keys():
    """Yield the keys of replies, request bodies, messages, settings and workflow files."""
    owners = ("protocol.", "config.settings", "orchestrator.spec.schema", "orchestrator.web.")
    for module, _ in modules():
        for value in vars(module).values() if module.__name__.startswith(owners) else ():
            if isinstance(value, type(msgspec.Struct)) and value.__module__ == module.__name__:
                keys = value.__struct_encode_fields__
                yield from (f"key {value.__name__}.{key}" for key in keys)


def _mcp_tools():
    from orchestrator.mcp.control_tools import ControlTools
    from orchestrator.mcp.triage_tools import TriageTools

    for toolbox in (ControlTools, TriageTools):
        for name, tool in inspect.getmembers(toolbox, inspect.iscoroutinefunction):
            if not name.startswith("_"):
                yield from (f"tool {name} {key}" for key in inspect.signature(tool).parameters)


def python_names():
    """Yield `module:name` for each public name, with its parameters if it can be called."""
    for module, tree in modules():
        yield module.__name__
        for name in _defined(tree.body):
            value = getattr(module, name, None)
            yield f"{module.__name__}:{name}{parameters_of(value)}"
            body = next((n.body for n in tree.body if getattr(n, "name", None) == name), [])
            for member in _defined(body) if isinstance(value, type) else ():
                called = parameters_of(getattr(value, member, None))
                yield f"{module.__name__}:{name}.{member}{called}"


def parameters_of(value):
    """Return a signature without its types and default values, or "" if there is none."""
    is_class = isinstance(value, type) and not issubclass(value, Enum)
    if not (is_class or inspect.isfunction(value) or inspect.ismethod(value)):
        return ""
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:  # It inherits its constructor from a built-in type.
        return ""
    marks = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**", "KEYWORD_ONLY": "+"}
    words = (
        marks.get(one.kind.name, "") + one.name + "=" * (one.default is not one.empty)
        for one in parameters
    )
    return f"({', '.join(words)})"


def _defined(body):
    for node in body:
        targets = getattr(node, "targets", [getattr(node, "target", None)])
        names = [n.id for t in targets if t for n in ast.walk(t) if isinstance(n, ast.Name)]
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            names = [node.name]
        yield from (name for name in names if not name.startswith("_"))


def modules():
    for package in PACKAGES:
        folder = Path(import_module(package).__file__).parent
        for path in sorted(folder.rglob("*.py")):
            parts = path.relative_to(folder.parent).with_suffix("").parts
            if parts[-1] != "__main__":
                name = ".".join(parts).removesuffix(".__init__")
                yield import_module(name), ast.parse(path.read_text())


if __name__ == "__main__":
    target = Path(sys.argv[1])
    (target / "interfaces.txt").write_text("".join(f"{one}\n" for one in sorted(interfaces())))
    (target / "python_names.txt").write_text("".join(f"{one}\n" for one in python_names()))
