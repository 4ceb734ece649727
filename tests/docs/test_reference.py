"""The reference covers the product, and its links lead somewhere."""

import re

import click
import pytest

from config import settings
from orchestrator.cli.main import orch
from orchestrator.spec import schema
from orchestrator.web.server import ENDPOINTS
from protocol.agents import Request, Response
from tests.support.manual import PAGES, ROOT


def code_in(*pages):
    """Whatever is set as code, in blocks or in lines."""
    text = "\n".join((ROOT / "docs" / page).read_text() for page in pages)
    return ["".join(found) for found in re.findall(r"```(.*?)```|`([^`]+)`", text, re.DOTALL)]


def missing_keys(records, *pages):
    words = set(re.findall(r"\w+", " ".join(code_in(*pages))))
    return {key for record in records for key in record.__struct_fields__} - words


def records_of(module, base):
    return [one for one in vars(module).values() if isinstance(one, type) and issubclass(one, base)]


def commands(group, context):
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from (f"{name} {inner}" for inner in commands(command, context))
        else:
            yield name


def test_every_command_is_there():
    shown = code_in("reference/commands.md")
    names = list(commands(orch, click.Context(orch)))
    assert "schedule add" in names
    assert [n for n in names if not any(f"{one} ".startswith(f"{n} ") for one in shown)] == []


def test_every_route_is_there_and_no_other():
    routes = {f"{one.method} {one.path.removeprefix('/api/v1')}" for one in ENDPOINTS}
    shown = {one for one in code_in("reference/api.md") if re.fullmatch(r"[A-Z]+ /\S+", one)}
    assert {one.split("?")[0] for one in shown} == {one.replace(":path", "") for one in routes}


def test_every_setting_is_there():
    missing = missing_keys(records_of(settings, settings.Section), "reference/settings.md")
    assert missing <= {*settings.DERIVED, "providers"}


def test_every_key_of_a_workflow_is_there():
    pages = "reference/workflows.md", "how-to/failures.md", "how-to/slurm.md", "how-to/running.md"
    assert missing_keys(records_of(schema, schema.Record), *pages) == set()


def test_every_key_of_the_agent_protocol_is_there():
    assert missing_keys([Request, Response], "reference/agents.md") == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_the_readme_has_one_to_the_page(page):
    assert page == PAGES[0] or f"({page.relative_to(ROOT)})" in PAGES[0].read_text()
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]
