"""The set-up script's decisions, on a copy of it among stand-in tools."""

import re
import shutil
import sys
import tomllib
from pathlib import Path

import pytest
from launch import execute

CHECKOUT = Path(__file__).parents[2]


def stand_in(path, body=""):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def set_up(tmp_path):
    """Runs the script on a machine with Python and the shell's tools, and no apt-get."""
    for name in ("scripts/setup.sh", "pyproject.toml", "environment.yml"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(CHECKOUT / name, tmp_path / name)
    (tmp_path / "bin").mkdir()
    for tool in ("bash", "cat", "cksum", "dirname", "readlink", "sed", "tee", "tr"):
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))
    env = {"PATH": str(tmp_path / "bin"), "PYTHON": sys.executable, "HDF5_DIR": ""}
    env |= {"CONDA_EXE": "", "MAMBA_EXE": "", "USE_CONDA": ""}
    return lambda *args, **more: execute([tmp_path / "scripts/setup.sh", *args], env=env | more)


@pytest.fixture
def pip_calls(tmp_path):
    """Gives the machine a cluster's modules, and a .venv that records what it is asked."""
    for tool in ("cc", "mpicc", "h5pcc"):
        stand_in(tmp_path / "bin" / tool)
    stand_in(tmp_path / ".venv/bin/pip")
    record = f'[ "$1" = -m ] && echo "$HDF5_DIR $*" >>"{tmp_path}/calls"'
    stand_in(tmp_path / ".venv/bin/python", record)
    return lambda: (tmp_path / "calls").read_text().splitlines()


def test_names_the_packages_it_cannot_install(set_up, tmp_path):
    result = set_up()
    assert result.returncode == 1
    for package in ("build-essential", "openmpi-bin", "libopenmpi-dev", "libhdf5-openmpi-dev"):
        assert package in result.stderr
    assert "micromamba" in result.stderr
    assert not (tmp_path / ".venv").exists()


def test_builds_against_a_clusters_own_modules(set_up, pip_calls, tmp_path):
    assert set_up().returncode == 0
    assert "--no-binary mpi4py" in pip_calls()[0]
    assert pip_calls()[-1].startswith(f"{tmp_path} ")
    assert "--no-binary h5py" in pip_calls()[-1]


def test_works_again_only_when_more_is_needed(set_up, pip_calls, tmp_path):
    def works(*args):
        before = len(pip_calls())
        assert set_up(*args).returncode == 0
        return len(pip_calls()) > before

    (tmp_path / "calls").touch()
    assert [works(), works(), works("test"), works("test"), works()] == [1, 0, 1, 0, 0]
    with (tmp_path / "pyproject.toml").open("a") as file:
        file.write("# changed\n")
    assert works()


def stand_in_conda(path, root):
    """It records its calls, and makes an environment whose python records its own."""
    record = f'echo "${{0##*/}} $*" >>"{root}/calls"'
    stand_in(root / "python", record)
    mkdir, cp = shutil.which("mkdir"), shutil.which("cp")
    stand_in(path, f"{record}\n{mkdir} -p .venv/conda-meta .venv/bin\n{cp} python .venv/bin")
    return lambda: (root / "calls").read_text().splitlines()


@pytest.mark.parametrize("name", ["bin/conda", "bin/mamba", "bin/micromamba", "elsewhere/conda"])
def test_takes_conda_forge_where_it_may_not_install(set_up, tmp_path, name):
    calls = stand_in_conda(tmp_path / name, tmp_path)
    result = set_up(CONDA_EXE=str(tmp_path / "elsewhere/conda"))
    assert result.returncode == 0 and "openmpi-bin" in result.stderr
    create, install = calls()
    assert create.startswith(f"{Path(name).name} create") and f"{tmp_path}/.venv" in create
    assert " python>=3.11,<3.14 openmpi>=5 h5py=*=mpi_openmpi* " in create
    assert install.endswith("--editable .")
    script = "set -eu; . .venv/bin/activate; command -v python; deactivate; echo $PATH"
    found = execute([shutil.which("bash"), "-c", script], tmp_path, {"PATH": "/old"})
    assert found.stdout.split() == [f"{tmp_path}/.venv/bin/python", "/old"]


def test_conda_serves_where_python_is_too_old_and_updates_only_after_a_change(set_up, tmp_path):
    calls = stand_in_conda(tmp_path / "bin/conda", tmp_path)
    assert set_up(PYTHON="absent").returncode == set_up("test").returncode == 0
    with (tmp_path / "environment.yml").open("a") as file:
        file.write("# changed\n")
    assert set_up().returncode == set_up().returncode == 0
    assert [call.split()[1] for call in calls()] == ["create", "-m", "-m", "install", "-m"]


def test_open_mpi_is_configured_once_and_condas_cache_is_left_alone(set_up, tmp_path):
    stand_in_conda(tmp_path / "bin/conda", tmp_path)
    cached, own = tmp_path / "cached", tmp_path / ".venv/etc/openmpi-mca-params.conf"
    cached.write_text("opal_cuda_support = 0\n")
    own.parent.mkdir(parents=True)
    own.hardlink_to(cached)
    assert set_up(USE_CONDA="1").returncode == 0 and "osc = ^ucx" in own.read_text()
    assert set_up("openmpi", CONDA_PREFIX=str(tmp_path / ".venv")).returncode == 0
    assert "activate" in set_up("openmpi", CONDA_PREFIX="").stderr
    settings = [line for line in own.read_text().splitlines() if not line.startswith("#")]
    assert settings == ["opal_cuda_support = 0", "osc = ^ucx", "btl_tcp_disable_family = 6"]
    assert cached.read_text() == "opal_cuda_support = 0\n"


def test_a_clusters_modules_come_before_conda(set_up, pip_calls, tmp_path):
    stand_in(tmp_path / "bin/conda", "exit 1")
    assert set_up().returncode == 0
    assert "--no-binary mpi4py" in pip_calls()[0]


def test_environment_lists_every_dependency_with_the_same_limits():
    needed = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["dependencies"]
    text = (CHECKOUT / "environment.yml").read_text().replace("matplotlib-base", "matplotlib")
    listed = re.findall(r"(?m)^  - (\S+)", text)
    assert [each for each in needed if each not in listed] == ["h5py>=3.10"]
    assert "h5py=*=mpi_openmpi*" in listed
