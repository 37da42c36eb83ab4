"""A real headless Chromium, for pages that must work offline and without errors.

Import the `browser` fixture into a test module, then `with opened(browser, path) as page:`.
"""

import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

PROGRAMS = ("chromium", "chromium-browser", "google-chrome")


@pytest.fixture(scope="module")
def browser():
    program = next(filter(None, map(shutil.which, PROGRAMS)), None)
    if program is None:
        pytest.skip(f"needs one of {', '.join(PROGRAMS)} on PATH")
    with sync_playwright() as playwright:
        # Software WebGL, so that 3-D views draw on a machine with no graphics card.
        chromium = playwright.chromium.launch(
            executable_path=program, args=["--enable-unsafe-swiftshader"]
        )
        yield chromium
        chromium.close()


@contextmanager
def opened(browser, source, width=1200, height=900):
    """Yield the drawn page; fail on any console error, dialog or request for another's resource.

    The source is a file, which must stand alone, or the address of a console.
    """
    is_file, faults = not isinstance(source, str), []
    address = source.resolve().as_uri() if is_file else source
    own = () if is_file else (address.partition("?")[0],)

    def on_request(request):
        if request.url != address and not request.url.startswith(("data:", "blob:", *own)):
            faults.append(f"request for {request.url}")

    def on_console(message):
        # A console's page keeps calling once its command has stopped.
        is_redial = not is_file and "WebSocket connection" in message.text
        if message.type == "error" and not is_redial:
            faults.append(f"console: {message.text}")

    def on_dialog(dialog):
        faults.append(f"dialog: {dialog.message}")
        dialog.dismiss()

    context = browser.new_context(viewport={"width": width, "height": height}, offline=is_file)
    try:
        page = context.new_page()
        page.on("request", on_request)
        page.on("console", on_console)
        page.on("dialog", on_dialog)
        page.on("pageerror", lambda error: faults.append(f"script: {error}"))
        page.goto(address)
        assert not faults, faults
        page.wait_for_selector("body[data-ready]")
        yield page
        assert not faults, faults
    finally:
        context.close()
