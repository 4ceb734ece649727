import pytest

from tests.support.agents import call, configure


@pytest.fixture
def vault(orch):
    (orch.folder / "vault").mkdir()
    return orch.folder / "vault"


@pytest.fixture
def notes(run_agent, vault):
    return lambda action, **payload: run_agent(
        "obsidian_agent", {"vault": str(vault)}, action, payload
    )


def test_notes_are_created_read_updated_listed_and_searched(notes, vault):
    assert notes("create_note", note_name="days/é", content="Green tea\r\n")["code"] == 0
    assert notes("create_note", note_name="days/é", content="Green tea\r\n")["code"] == 0
    assert notes("create_note", note_name="days/é", content="other")["code"] == 409
    assert notes("read_note", note_name="days/é.md")["data"] == "Green tea\r\n"
    assert notes("update_note", note_name="absent", content="")["code"] == 404
    with open(vault / "days/é.md") as before:
        notes("update_note", note_name="days/é", content="Black TEA")
        assert before.read() == "Green tea\n"  # It was replaced whole, and not written over.
    assert notes("list_notes")["data"] == ["days/é"]
    assert notes("search_notes", query="tea")["data"] == [
        {"note_name": "days/é", "lines": ["Black TEA"]}
    ]
    assert [path.name for path in (vault / "days").iterdir()] == ["é.md"]


def test_nothing_outside_the_vault_is_reached(notes, vault):
    outside = vault.parent / "outside.md"
    outside.write_text("private")
    (vault / "link.md").symlink_to(outside)
    (vault / "door").symlink_to(vault.parent)
    for name in ("../outside", str(outside), "link", "door/outside", ".obsidian/app"):
        for action in ("read_note", "update_note", "create_note"):
            assert (
                notes(
                    action, note_name=name, **({} if action == "read_note" else {"content": "x"})
                )["code"]
                == 403
            )
    assert notes("list_notes")["data"] == notes("search_notes", query="private")["data"] == []
    assert outside.read_text() == "private"


def test_the_vault_comes_from_the_settings(orch, vault):
    (vault / "a.md").touch()
    assert (
        "vault"
        in call(orch, agent="obsidian_agent", action="list_notes", code=1)["error"]["message"]
    )
    configure(orch, f'[agents.obsidian_agent]\nvault = "{vault}"')
    assert orch.json("ask", "list my notes")["output"] == ["a"]
