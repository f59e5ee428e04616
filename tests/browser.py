"""Chromium, with a record of what it complains of and what it asks for."""

import base64
import re
import shutil
from contextlib import contextmanager

import pytest

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
needs_browser = pytest.mark.skipif(not BROWSER, reason="needs chromium")
PATIENCE_MS = 60_000
# A headless browser hides no tab, so this tells the page that it has been hidden.
HIDE = """() => {
    Object.defineProperty(document, "hidden", { value: true });
    document.dispatchEvent(new Event("visibilitychange"));
}"""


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


# Each visible text's size in pixels, and each plot with the width at which it is shown.
_SIZES = """() => [
    [...document.querySelectorAll("body *")]
        .filter((one) => [...one.childNodes].some((node) => node.data?.trim()))
        .map((one) => parseFloat(getComputedStyle(one).fontSize)),
    [...document.images].map((image) => [image.src, image.width]),
]"""
# Scrolls each table to its end. Gives the rows whose name or last cell is then out of sight.
_HIDDEN_NAMES = """() => [...document.querySelectorAll("table")].flatMap((table) => {
    table.parentElement.scrollLeft = 1e6;
    return [...table.rows].filter((row) => {
        const [name, last] = [row.firstElementChild, row.lastElementChild]
            .map((cell) => cell.getBoundingClientRect());
        return name.left < 0 || name.width > innerWidth / 2 || last.right > innerWidth;
    }).map((row) => row.innerText);
})"""


def svg_of(url):
    return base64.b64decode(url.partition(",")[2]).decode()


def assert_readable_on_a_phone(page):
    """At 390 px the page fits, no text is under 10 px, and each cell shows with its row's name."""
    page.set_viewport_size({"width": 390, "height": 800})
    sizes, images = page.evaluate(_SIZES)
    for url, width in images:
        svg = svg_of(url)
        pixels_a_point = width / float(re.search(r'width="([\d.]+)pt"', svg)[1])
        # Matplotlib draws glyphs of 100 points, and scales each text and each exponent in it.
        texts = re.findall(r"scale\(([\d.]+) -", svg)
        parts = re.findall(r'<use [^>]*translate[^>]* scale\(([\d.]+)\)"', svg)
        sizes.append(100 * min(map(float, texts)) * min(map(float, [1, *parts])) * pixels_a_point)
    assert min(sizes) >= 10
    assert page.evaluate(_HIDDEN_NAMES) == []
    assert page.evaluate("document.documentElement.scrollWidth") == 390
