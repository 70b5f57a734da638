"""Every measure on every Cartesian split, against one rank and against whole-array references."""

import math
from contextlib import nullcontext
from itertools import product

import numpy as np
import pytest
from measures import domain_volumes, length_by_fft, measured
from mpi4py import MPI
from scipy import ndimage

from sifrk_mpi import Grid, Problem, SolverError
from sifrk_mpi.analysis import connected, structure, surface
from sifrk_mpi.analysis.derivatives import Derivatives
from sifrk_mpi.model.discretization import derived_fields
from sifrk_mpi.model.stencil_arrays import evaluate_stencils, ghost_coordinates, with_ghosts

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD
GRIDS = [
    Grid(23, -1, 2),
    Grid(4, boundary="neumann"),
    Grid((13, 9), upper=(2, 1)),
    Grid((7, 10), boundary={"x": ("dirichlet", "neumann")}),
    Grid((8, 5, 7), upper=(1, 0.7, 1.3)),
    Grid((6, 1, 2), boundary=("periodic", "periodic", "neumann")),
]
WALLS = {"x": ("dirichlet", "neumann"), "y": "dirichlet"}, {"x": ("y*t", 0), "y": (1, "x + z")}


def boxes(grid):
    """This rank's box in each split. Ranks are in reverse order, and some boxes are empty."""
    for split in product(range(1, WORLD.size + 1), repeat=grid.ndim):
        if math.prod(split) == WORLD.size:
            place = np.unravel_index(WORLD.size - 1 - WORLD.rank, split)
            cuts = zip(grid.shape, map(int, place), split, strict=True)
            yield tuple(slice(n * i // parts, n * (i + 1) // parts) for n, i, parts in cuts)


@pytest.mark.parametrize("grid", GRIDS, ids=repr)
def test_every_split_gives_the_measures_of_the_whole(grid, monkeypatch):
    u = np.random.default_rng(1).uniform(-1, 0.8, grid.shape)
    keys = {"integrals": {"moment": "x*u"}, "probes": {"corner": grid.upper}}
    alone = measured(grid, u, **keys)
    monkeypatch.setattr(connected, "TILE_CELLS", 40)
    monkeypatch.setattr(surface, "TILE_CELLS", 50)
    monkeypatch.setattr(structure, "BATCH_CELLS", 60)
    for box in boxes(grid):
        found = measured(grid, u, box, WORLD, **keys)
        assert found.row == pytest.approx(alone.row, rel=1e-12)
        assert found.row["fraction"] == np.mean(u > 0)
        assert found.row["corner"] == u.flat[-1]
        moment = np.sum(grid.coordinates()[0] * u) * grid.cell_volume
        assert found.row["moment"] == pytest.approx(moment, rel=1e-12)
        assert np.repeat(found.volumes, found.counts).tolist() == list(domain_volumes(u > 0, grid))
        if set(grid.boundary) == {"periodic"}:
            length, factor = length_by_fft([u], grid)
            assert found.row["length"] == pytest.approx(length, rel=1e-12)
            assert found.structure_factor == pytest.approx(factor, rel=1e-10)


def test_thick_domains_are_joined_through_their_patches(monkeypatch):
    grid = Grid((23, 19, 17), boundary=("periodic", "neumann", "periodic"))
    u = ndimage.gaussian_filter(np.random.default_rng(2).normal(size=grid.shape), 1, mode="wrap")
    volumes = list(domain_volumes(u > 0.1, grid))
    monkeypatch.setattr(connected, "TILE_CELLS", 400)
    for box in boxes(grid):
        found = measured(grid, u, box, WORLD, level=0.1, measures=["domains"])
        assert np.repeat(found.volumes, found.counts).tolist() == volumes


@pytest.mark.parametrize("call", ["Sendrecv_replace", "Alltoallv"])
def test_wrong_data_on_one_rank_stop_all(call):
    class Faulty(MPI.Intracomm):
        def Split(self, *args):
            return Faulty(super().Split(*args))

    def spoiling(self, *buffers, **options):
        getattr(MPI.Intracomm, call)(self, *buffers, **options)
        if WORLD.rank == 0:
            (buffers[1][0] if call == "Alltoallv" else buffers[0]).flat[0] += 1

    setattr(Faulty, call, spoiling)
    grid = Grid((13, 9))
    with pytest.raises(SolverError, match="in the analysis") if WORLD.size > 1 else nullcontext():
        measured(grid, np.cos(np.arange(13 * 9)), next(boxes(grid)), Faulty(WORLD))


def test_a_value_that_is_undefined_on_one_rank_is_known_to_all():
    grid = Grid(12)
    found = measured(grid, np.arange(12.0) - 0.5, next(boxes(grid)), WORLD, of="log(u)", level=0)
    assert all(math.isnan(found.row[name]) for name in ("fraction", "domains", "length"))
    assert "log(u) is undefined" in found.warnings[0]


@pytest.mark.parametrize("domain", [None, "the data's"])
def test_a_stencil_deeper_than_a_block(domain):
    problem, rng = Problem(grid := Grid((7, 4, 5), 0, 2, *WALLS, domain)), np.random.default_rng(0)
    u = np.where(rng.random(grid.shape) < (0.7 if domain else 1), rng.random(grid.shape), np.nan)
    tree = problem.parse("lap(lap(x*dy(u)))", "key")
    stencils, whole = derived_fields(problem.components, [tree]), np.s_[0:5, 0:4, 0:7]
    known = ghost_coordinates(grid, whole, stencils.depth)
    known["u"] = with_ghosts(u, problem.components[0], stencils.depth, np.asarray, 0.3)
    (expected,) = evaluate_stencils(stencils.rates, known, grid.shape, stencils.depth)
    assert np.isfinite(expected[np.isfinite(u)]).all()
    for box in boxes(grid):
        readers = Derivatives(problem, {"key": tree}).readers(
            [(box, u[None, *box])], box, 0.3, WORLD
        )
        (read,) = readers.values()
        np.testing.assert_allclose(read(box), expected[box], 1e-12, 1e-9)


def test_ranks_with_no_cell_inside_measure_the_same():
    grid, rng = Grid((9, 12), domain="the data's"), np.random.default_rng(0)
    u = np.where(rng.random(grid.shape) < 0.7, rng.uniform(-1, 1, grid.shape), np.nan)
    u[:7] = np.nan
    alone = measured(grid, u, integrals={"a": "grad(u)^2"}).row
    assert alone["fraction"] == (u > 0).sum() / np.isfinite(u).sum()
    for box in boxes(grid):
        found = measured(grid, u, box, WORLD, integrals={"a": "grad(u)^2"}).row
        assert found == pytest.approx(alone, rel=1e-12)
