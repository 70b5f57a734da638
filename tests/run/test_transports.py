"""Whole runs on four ranks equal those on one, whichever way MPI moves their messages.

Run as a program, this file is what the ranks carry out.
"""

import re
import shutil
import sys
from pathlib import Path

import pytest
from launch import execute, is_open_mpi, mpirun
from runs import TINY, assert_same_run, ended, here, sets

# Open MPI's layers, over loopback. It picks cm on Omni-Path and libfabric, and ucx on InfiniBand.
LAYERS = {
    "ob1": "--mca btl self,tcp --mca btl_tcp_if_include lo",
    "cm": "--mca mtl ofi --mca mtl_ofi_provider_include tcp;ofi_rxm -x FI_TCP_IFACE=lo",
    "ucx": "--mca pml_ucx_tls any --mca pml_ucx_devices any -x UCX_TLS=tcp,self"
    " -x UCX_NET_DEVICES=lo",
}
# One field, since only then are tiles contiguous; and no axis that the ranks divide.
CASE = [
    TINY,
    *sets(grid_points=[9, 7, 11], time_end=0.3, output_snapshots=[0.1]),
    *sets(analysis_every=0.2, analysis_level=0),
]
RUNS = {
    f"{method}-{name}": sets(solver_method=method, solver_process_grid=split)
    for method in ("fft", "convolution")
    for name, split in {"slabs": [1, 4], "pencils": [2, 2]}.items()
}


@pytest.fixture(scope="module")
def on_one_rank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one-rank")
    ended(here("run", *CASE, "--out", folder), 0)
    return folder


def components(framework):
    listing = execute(["ompi_info"]).stdout if shutil.which("ompi_info") else ""
    return re.findall(rf"MCA {framework}: (\w+)", listing)


@pytest.mark.parametrize("layer", LAYERS if is_open_mpi() else [None])
def test_both_methods_equal_one_rank(layer, on_one_rank, tmp_path):
    options = []
    if layer:
        if layer not in components("pml") or (layer == "cm" and "ofi" not in components("mtl")):
            pytest.skip(f"this Open MPI was built without {layer}")
        options = f"--mca pml {layer} --mca pml_base_verbose 10 {LAYERS[layer]}".split()
    path = ":".join(sys.path)
    command = mpirun(4, *options, sys.executable, __file__, tmp_path)
    result = execute(command, env={"SIFRK_MPI_TRANSPOSE": "messages", "PYTHONPATH": path})
    ended(result, 0)
    if layer:
        assert re.findall(r"select: component (\w+) selected", result.stderr) == [layer] * 4
    for name in RUNS:
        assert_same_run(tmp_path / name, on_one_rank)


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_the_tests_on_ranks_pass_under_mpich():
    script = Path(__file__).parents[2] / "scripts/checks/test-mpich.sh"
    result = execute([script], env={"PYTHON": sys.executable}, timeout=1700)
    ended(result, 0, "('MPICH', ")


if __name__ == "__main__":
    for name, settings in RUNS.items():
        ended(here("run", *CASE, *settings, "--out", Path(sys.argv[1], name)), 0)
