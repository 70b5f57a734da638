"""Looking at a report: its pictures, and the page in a browser."""

import base64
import io
import os
import re
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver


def pictures(page, kind):
    found = re.findall(rf'src="data:image/{kind};base64,([^"]*)"', page)
    return [np.array(Image.open(io.BytesIO(base64.b64decode(data)))) for data in found]


@contextmanager
def browsing(profile):
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs chromium and chromedriver")
    os.environ["SE_OFFLINE"] = "true"
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = ["headless", "no-first-run", f"user-data-dir={profile}"]
    off = ["gpu", "quic", "background-networking", "component-update", "sync", "dev-shm-usage"]
    for flag in [
        *flags,
        *(f"disable-{each}" for each in off),
        *["no-sandbox"] * (os.geteuid() == 0),
    ]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        yield session
