import shutil

import pytest
from runs import SYSTEM, TINY, ended, here


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The tiny case's folder, run on one rank in one go. Only to be read."""
    folder = tmp_path_factory.mktemp("unbroken")
    ended(here("run", TINY, "--out", folder), 0)
    return folder


@pytest.fixture(scope="session")
def whole_system(tmp_path_factory):
    """The same for the system."""
    folder = tmp_path_factory.mktemp("system")
    ended(here("run", SYSTEM, "--out", folder), 0)
    return folder


@pytest.fixture
def out(tmp_path):
    return tmp_path / "résultats du jour"


@pytest.fixture
def finished(unbroken, out):
    return shutil.copytree(unbroken, out)
