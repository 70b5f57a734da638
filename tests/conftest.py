"""Settings shared by all tests."""

import os
import subprocess

import pytest
from hypothesis import settings

os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
# Open MPI starts three times faster when it probes no network and starts no daemon.
os.environ.setdefault("OMPI_MCA_pml", "ob1")
os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail if any test is skipped")


def pytest_ignore_collect(collection_path, config):
    """`tests/mpi` belongs to the ranks that `test_on_ranks.py` starts."""
    if collection_path == config.rootpath / "tests" / "mpi" and not config.getoption("--with-mpi"):
        return True
    return None


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """A folder's conftest may have started MPI here. What that exports makes `mpirun` fail."""
    for entry in subprocess.check_output(["env", "-0"]).split(b"\0")[:-1]:
        if (name := entry.partition(b"=")[0]) not in os.environb:
            os.unsetenv(name)


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter.stats.get("skipped"):
        reporter.write_line("\nA test was skipped, which --no-skips forbids.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
