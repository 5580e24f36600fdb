import shutil

import pytest
from playwright.sync_api import sync_playwright

_QUIET = ["background-networking", "component-update", "sync", "quic"]


@pytest.fixture(scope="module")
def browser():
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("there is no chromium on the PATH")
    with sync_playwright() as playwright:
        flags = [f"--disable-{feature}" for feature in _QUIET]
        yield playwright.chromium.launch(executable_path=chromium, args=flags)


@pytest.fixture
def opened(browser):
    """Opens a file with no network. The test fails if the page asks for any, or logs an error."""
    context, faults = browser.new_context(offline=True), []
    # Without a GPU, a busy machine can take most of a minute to draw the two surfaces.
    context.set_default_timeout(180_000)

    def opened(path, script="", drawn="#local_vol .main-svg"):
        page = context.new_page()
        page.on("console", lambda line: line.type == "error" and faults.append(line.text))
        page.on("pageerror", faults.append)
        own = ("file:", "data:", "blob:")
        page.on("request", lambda ask: ask.url.startswith(own) or faults.append(ask.url))
        page.add_init_script(script)
        page.goto(path.as_uri())
        page.wait_for_selector(drawn)
        return page

    yield opened
    context.close()
    assert not faults
