import pytest
from playwright.sync_api import expect

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("browser")]


def test_a_preset_gets_an_access_a_fallback_and_a_budget(screen, server):
    def save():
        screen.press("Save")
        expect(screen.page.get_by_role("dialog")).to_have_count(0)
        return server.get("/profiles/night").json()

    screen.open("profiles")
    screen.press("New profile")
    screen.field("Name").fill("night")
    screen.field("Preset").select_option("claude")
    screen.field("Access").select_option("edit")
    screen.field("Fallback").fill("codex")
    screen.field("Daily budget, in dollars").fill("2.5")
    expected = {"tool": "claude", "access": "edit", "fallback": "codex", "daily_budget_usd": 2.5}
    assert save().items() >= expected.items()
    screen.open("profiles/night")
    screen.field("Model").fill("big")
    assert save().items() >= (expected | {"model": "big"}).items()
