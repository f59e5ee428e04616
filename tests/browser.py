"""Chromium, with a record of what it complains of and what it asks for."""

import re
import shutil
from contextlib import contextmanager

import pytest

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
needs_browser = pytest.mark.skipif(not BROWSER, reason="needs chromium")
PATIENCE_MS = 60_000


def url_of(process):
    lines = (re.search("the live page is at (.*)", line) for line in process.stderr)
    return next(filter(None, lines))[1]


@contextmanager
def open_page(url, **options):
    """A Playwright page, with the lists `errors` and `requested`."""
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=["--disable-quic"])
        page = browser.new_page(**options)
        page.set_default_timeout(PATIENCE_MS)
        page.errors, page.requested = [], []
        page.on("console", lambda message: page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.requested.append(request.url))
        page.goto(url)
        yield page
        browser.close()


def search(page, text):
    page.get_by_role("searchbox").fill(text)
    page.get_by_role("button", name="Find").click()
    return page.locator("#answer")
