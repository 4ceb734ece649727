"""Headless Chromium on a real server's dashboard."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.orch import cannot_run

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-gpu",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]
_PATIENCE_MS = 30_000


@contextmanager
def open_browser():
    if not (path := shutil.which("chromium") or shutil.which("google-chrome")):
        cannot_run("needs chromium on the PATH")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_OFFLINE)


class Screen:
    """Finds things as a person does: by their role and their words."""

    def __init__(self, context, server):
        self.server = server
        self.complaints = []
        self.page = page = context.new_page()
        page.set_default_timeout(_PATIENCE_MS)
        page.on("pageerror", lambda error: self.complaints.append(str(error)))
        page.on("console", self._note)
        page.on("request", self._check_host)

    def open(self, place):
        if not self.page.url.startswith(self.server.url):
            self.page.goto(f"{self.server.url}/#token={self.server.token}")
            expect(self.page.get_by_text("Live", exact=True)).to_be_visible()
        self.page.goto(f"{self.server.url}/#/{place}")

    @property
    def top(self):
        """The dialog that lies on top, or else the page."""
        return self.page.locator("body, dialog[open]").last

    def card(self, title):
        return self.page.get_by_role("region", name=title)

    def row(self, text):
        return self.top.get_by_role("row").filter(has_text=text)

    def press(self, name, within=None):
        (within or self.top).get_by_role("button", name=name, exact=True).click()

    def confirm(self, name, within=None):
        self.press(name, within)
        self.press(name, self.page.get_by_role("dialog", name="Are you sure?"))

    def follow(self, name):
        self.top.get_by_role("link", name=name).first.click()

    def field(self, name):
        return self.top.get_by_label(name, exact=True)

    def sees(self, text, within=None):
        expect(within or self.page.locator("body")).to_contain_text(text)

    def lists(self, *names):
        expect(self.page.locator("main tbody .main a > :first-child")).to_have_text(list(names))

    def excuse(self, *words):
        """The browser logs each failed request by itself. These were meant to fail."""
        self.complaints[:] = [c for c in self.complaints if not any(w in c for w in words)]

    def _note(self, message):
        if message.type in ("error", "warning"):
            self.complaints.append(message.text)

    def _check_host(self, request):
        if not request.url.startswith(self.server.url):
            self.complaints.append(f"it loaded {request.url}")
