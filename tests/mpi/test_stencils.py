"""Ghost layers on blocks that are thinner than they are, against NumPy on the whole grid."""

from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI

from sifrk_mpi import Grid, System
from sifrk_mpi.engine.convolution.layout import own_box
from sifrk_mpi.engine.stencil.ghosts import Dirichlet, Ghosts
from sifrk_mpi.engine.stencil.storage import with_ghosts, zeros_with_ghosts
from sifrk_mpi.model import stencil_arrays

pytestmark = pytest.mark.mpi
WORLD, DEPTH, REAL = MPI.COMM_WORLD, 3, np.dtype(float)
OWN = {
    "boundary": {"x": ("neumann", "dirichlet"), "z": "dirichlet"},
    "boundary_values": {"x": "y + z*t", "z": ("sin(x)", 2)},
}


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 2, 0)])
def test_ghosts_of_thin_blocks(order):
    grid = Grid((7, 5, 4), 0, 2, {"x": "neumann", "z": "neumann"})
    components = System(grid, {"a": {}, "b": OWN}).components
    split = np.take(MPI.Compute_dims(WORLD.size, 3), order)
    box, u = own_box(grid.points, split, WORLD.rank), np.random.default_rng(0).random((2, 4, 5, 7))
    v = zeros_with_ghosts(2, u[0][box].shape, DEPTH, REAL)
    v[...] = u[:, *box] - 0.25
    dirichlet = [Dirichlet(each, 0.25, box, DEPTH, REAL) for each in components]
    with closing(Ghosts(WORLD, grid, box, DEPTH, 2, REAL)) as ghosts:
        assert ghosts.delivers_pattern()
        for each in dirichlet:
            each.set(time=0.7)
        ghosts.fill(v, dirichlet)
    wider = tuple(slice(part.start, part.stop + 2 * DEPTH) for part in box)
    for found, values, component in zip(with_ghosts(v, DEPTH), u, components, strict=True):
        expected = stencil_arrays.with_ghosts(values, component, DEPTH, np.asarray, 0.7)
        np.testing.assert_allclose(found + 0.25, expected[wider], 0, 1e-14)


@pytest.mark.mpi(min_size=2)
def test_the_pattern_shows_a_message_that_went_wrong(monkeypatch):
    def exchange(self, messages, real=Ghosts._exchange):
        real(self, messages)
        for each in messages:
            each.received[...] = np.roll(each.received, 1)

    monkeypatch.setattr(Ghosts, "_exchange", exchange)
    grid = Grid((4, 9))
    box = own_box(grid.points, (1, WORLD.size, 1), WORLD.rank)[1:]
    with closing(Ghosts(WORLD, grid, box, 1, 1, REAL)) as ghosts:
        assert not ghosts.delivers_pattern()
