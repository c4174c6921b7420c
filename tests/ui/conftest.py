import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.helpers import need


@pytest.fixture
def page():
    chromium = need(shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic", "--disable-gpu"])
        page = browser.new_page(viewport={"width": 1700, "height": 1130}, locale="en-US", color_scheme="null")
        page.set_default_timeout(60_000)
        expect.set_options(timeout=45_000)
        yield page
        browser.close()


def keep_picture(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        for width, height in ((1440, 900), (2200, 1200), (1700, 1130)):
            page.set_viewport_size({"width": width, "height": height})
            page.wait_for_timeout(500)
            page.screenshot(path=Path(folder) / f"{name}-{width}.png")
