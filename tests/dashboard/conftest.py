import pytest

from tests.support.browser import Screen, open_browser


@pytest.fixture(scope="module")  # No wider: Playwright keeps an asyncio loop on this thread.
def browser():
    with open_browser() as browser:
        yield browser


@pytest.fixture
def screen(browser, server):
    with browser.new_context(locale="en-US") as context:
        screen = Screen(context, server)
        yield screen
    assert screen.complaints == []


@pytest.fixture
def orch(orch):
    """A folder for stand-ins of AI tools comes first on the PATH, before the server starts."""
    tools = orch.folder.parent / "tools"
    tools.mkdir()
    orch.env["PATH"] = f"{tools}:{orch.env['PATH']}"
    return orch
