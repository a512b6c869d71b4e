"""A real browser for the page's tests."""

import os
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from tools.daemons import CHROMIUM, run_chromium, until

expect.set_options(timeout=30_000)

_COUNT_PIXELS = """(canvas) => {
    const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
    let [count, sum] = [0, 0];
    for (let at = 0; at < data.length; at += 4) {
        const [red, green] = [data[at], data[at + 1]];
        if (canvas.matches(".traces") ? green > red + 40 : red > green + 100) [count, sum] = [count + 1, sum + at];
    }
    return [count, sum];
}"""

_WATCH_FOCUS = """() => {
    const controls = [...document.querySelectorAll("a, button, input, select, summary, [tabindex]")];
    const missed = new Set(controls.filter((node) => node.checkVisibility() && !node.disabled && node.tabIndex >= 0));
    addEventListener("focusin", ({ target }) => missed.delete(target));
    return missed;
}"""


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("there is no chromium on the PATH")
    with run_chromium() as running:
        yield running


@pytest.fixture
def page(browser):
    """Fails the test on a script error, and on any request beyond the daemon."""
    page, faults = browser.new_page(viewport={"width": 1440, "height": 900}), []
    own = ("http://127.0.0.1:", "blob:http://127.0.0.1:")
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda sent: sent.url.startswith(own) or faults.append(sent.url))
    yield page
    page.close()
    assert not faults


def picture(page, canvas="#live .traces"):
    """A fingerprint of the pixels that show traces, or on the axes gaps. None if there are hardly any."""
    count, total = page.locator(canvas).evaluate(_COUNT_PIXELS)
    return total if count > 100 else None


def wait_until_traces_move(page):
    first = until(lambda: picture(page))
    until(lambda: picture(page) not in (None, first))


def next_drawn(page, selector):
    """What the element draws next."""
    return page.locator(selector).evaluate(
        "(node) => new Promise((done) => node.addEventListener('drawn', (event) => done(event.detail)))"
    )


def controls_that_tab_misses(page):
    missed = page.evaluate_handle(_WATCH_FOCUS)
    for _ in range(missed.evaluate("(nodes) => nodes.size") + 5):  # it also stops at areas that scroll
        page.keyboard.press("Tab")
    return missed.evaluate(
        "(nodes) => [...nodes].filter((node) => node.isConnected).map((node) => node.outerHTML)"
    )


@contextmanager
def held_back(page, method, route):
    """The page's next such request reaches the daemon when the block ends. It yields a function that waits for it."""
    held = []

    def hold(each):
        return held.append(each) if each.request.method == method and not held else each.fallback()

    page.route(f"**/api/v1/{route}", hold)
    yield lambda: until(
        lambda: page.evaluate("true") and held
    )  # routes are handled only in calls to the page
    held[0].continue_()
    held[0].request.response().finished()


def go_to(page, view):
    page.get_by_role("link", name=view).click()


def confirm(page):
    """Accepts the changes that the page asks about, and returns their text."""
    expect(page.locator("#confirm")).to_be_visible()
    text = " ".join(page.locator("#changes").inner_text().split())
    page.get_by_role("button", name="Change them").click()
    expect(page.locator("#setup-notice")).to_contain_text("Applied")
    return text
