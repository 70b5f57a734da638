"""The convolution on real ranks, with uneven splits and kernels longer than the blocks."""

import pytest
from methods import assert_methods_agree
from mpi4py import MPI

from sifrk_mpi import Field, Grid, Problem, Random, System
from sifrk_mpi.engine.convolution import halos, layout

pytestmark = pytest.mark.mpi

RANKS = MPI.COMM_WORLD.size
PENCILS = [2, RANKS // 2] if RANKS % 2 == 0 else [RANKS, 1]


@pytest.fixture(autouse=True)
def many_chunks_and_little_room_for_halos(monkeypatch):
    for name in ("CHUNK_BYTES", "_LEAST_CHUNK_BYTES", "_LEAST_HALO_BYTES"):
        monkeypatch.setattr(layout, name, 1024)


@pytest.mark.parametrize(
    ("process_grid", "diffusivity", "by"),
    [
        ([1, RANKS], 1e-6, "messages"),
        ([1, RANKS], 0.3, "shared"),
        (PENCILS, 1e-6, "shared"),
        (PENCILS, 0.3, "messages"),
        ([*PENCILS, 1], 1e-3, "shared"),
    ],
)
def test_each_way_to_split_a_box(monkeypatch, process_grid, diffusivity, by):
    monkeypatch.setenv("SIFRK_MPI_TRANSPOSE", by)
    walls = {"x": ["neumann", "dirichlet"], "z": "dirichlet"}
    grid = Grid((11, 13, 29), 0, 1, walls, {"x": 0.3, "z": (1, -0.5)})
    assert_methods_agree(Problem(grid, diffusivity), "strang", process_grid=process_grid)


@pytest.mark.parametrize("points", [(23,), (23, 2), (1, 1, 7)])
def test_thin_grids_with_a_ramp(points):
    assert_methods_agree(Problem(Grid(points), 0.02), "strang", ramp=True)


def test_a_system_whose_fields_have_their_own_kernels_and_walls():
    grid = Grid((75, 13), 0, 1, ("periodic", "dirichlet"))
    fields = {
        "a": Field(
            initial=Random(0, 1),
            diffusivity=(1e-4, 0.4),
            reaction="b - a",
            boundary_values={"y": (1, 0)},
        ),
        "b": Field(initial=Random(0, 1), diffusivity=0, reaction="(a - b)*x*y*t"),
        "c": Field(initial=Random(0, 1), diffusivity=1e-3, reaction="a - 3*c"),
    }
    assert_methods_agree(System(grid, fields), "sifrk22", tolerance=1e-2)


def test_messages_serve_if_one_rank_gets_no_shared_pages(monkeypatch):
    monkeypatch.setattr(halos, "claim_pages", lambda _: MPI.COMM_WORLD.rank > 0)
    assert halos._window(4096, MPI.COMM_WORLD) is None
    assert_methods_agree(Problem(Grid((9, 13)), 0.02), "strang")
