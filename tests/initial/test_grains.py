import numpy as np
import pytest
from initial_data import everywhere, start
from PIL import Image
from scipy import ndimage

from sifrk_mpi.core.arrays import pieces
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial.grains.adjacency import grain_adjacency
from sifrk_mpi.initial.grains.voronoi import VoronoiLabels
from sifrk_mpi.initial.random import stream
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.problem.system import System

GRIDS = [
    Grid(97, -1, 2),
    Grid((67, 50), (0, -1), (2, 3), ("periodic", "neumann")),
    Grid((35, 18, 11), boundary=("periodic", "periodic", "dirichlet")),
    Grid((18, 40), boundary="neumann"),
]


def family(grid, count, initial):
    return start({"eta": initial}, System(grid, {"eta": {"count": count}}))


def distances(grid, first, second):
    """Between all pairs of points [n, axis], across periodic walls too."""
    sides = np.subtract(grid.upper, grid.lower)
    apart = first[:, None] - second
    apart -= np.rint(apart / sides) * sides * (np.array(grid.boundary) == "periodic")
    return np.linalg.norm(apart, axis=-1)


def tessellation(grid, count, seed=1):
    """By brute force: the labels, and the centres from the lower corner."""
    centres = np.random.default_rng(seed).random((count, grid.ndim))
    centres *= np.subtract(grid.upper, grid.lower)
    cells = np.stack(np.broadcast_arrays(*grid.coordinates()), -1).reshape(-1, grid.ndim)
    return distances(grid, cells - grid.lower, centres).argmin(1).reshape(grid.shape), centres


def touching(labels, grid):
    pairs = set()
    for axis, kind in enumerate(grid.boundary[::-1]):
        ours = np.moveaxis(labels, axis, 0)
        theirs = np.roll(ours, -1, 0)
        end = None if kind == "periodic" else -1
        pairs |= set(zip(ours[:end].flat, theirs[:end].flat, strict=True))
    return {(min(pair), max(pair)) for pair in pairs if pair[0] != pair[1]}


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("count", [1, 3, 40])
def test_voronoi_equals_brute_force(grid, count):
    field, (expected, _) = VoronoiLabels(count, stream(1), grid), tessellation(grid, count)
    for box in (everywhere(grid.shape), *pieces(grid.shape, 33)):
        np.testing.assert_array_equal(field.read(box), expected[box] + 1)


@pytest.mark.parametrize("grid", GRIDS)
def test_adjacency_finds_every_contact_however_the_grid_is_cut(grid):
    labels = tessellation(grid, 30)[0] * 7.0 - 20
    whole, cut = (
        grain_adjacency(labels.__getitem__, grid, list(pieces(grid.shape, n)), lambda x: [x], 99)
        for n in (10**6, 60)
    )
    assert set(map(tuple, cut.labels[cut.contacts])) == touching(labels, grid)
    for name, value in vars(whole).items():
        np.testing.assert_array_equal(getattr(cut, name), value)
    if "periodic" not in grid.boundary:
        means = np.array(ndimage.center_of_mass(labels * 0 + 1, labels, cut.labels))[:, ::-1]
        np.testing.assert_allclose(cut.centres, (means + 0.5) * grid.spacing, atol=2e-3)


@pytest.mark.parametrize(("grid", "members"), [(Grid((90, 80)), 24), (Grid((24, 22, 20)), 64)])
def test_grains_of_one_member_lie_far_apart(grid, members):
    labels, centres = tessellation(grid, 300)
    values, warnings = family(grid, members, {"voronoi": 300, "seed": 1})
    assert set(values.flat) == {0, 1} and (values.sum(0) == 1).all() and not warnings
    assert values.reshape(members, -1).any(1).all()
    present, first = np.unique(labels, return_index=True)
    owners = values.argmax(0).ravel()[first]
    np.testing.assert_array_equal(values.argmax(0), owners[np.searchsorted(present, labels)])
    apart = distances(grid, centres[present], centres[present])
    same = (owners[:, None] == owners) & (apart > 0)
    assert apart[same].min() > 2 * 300 ** (-1 / grid.ndim)  # two mean diameters


@pytest.mark.parametrize(("members", "is_enough"), [(1, False), (3, False), (5, True)])
def test_too_few_members_get_a_warning_that_counts_the_clashes(members, is_enough):
    grid = Grid((60, 50), boundary="neumann")
    labels, _ = tessellation(grid, 60)
    values, warnings = family(grid, members, {"voronoi": 60, "seed": 1})
    owner = dict(zip(labels.flat, values.argmax(0).flat, strict=True))
    clashes = sum(owner[a] == owner[b] for a, b in touching(labels, grid))
    assert (clashes == 0) == (not warnings) == is_enough
    assert is_enough or f"fields.eta.initial: {members} members are too few" in warnings
    assert is_enough or f"apart: {clashes} pairs" in warnings


def test_labels_from_files_as_numbers_or_colours(tmp_path):
    grid = Grid((60, 50))
    labels, _ = tessellation(grid, 40)
    np.save(tmp_path / "a.npy", labels * 10**7 + 5)
    expected, _ = family(grid, 12, {"voronoi": 40, "seed": 1})
    np.testing.assert_array_equal(
        family(grid, 12, {"file": tmp_path / "a.npy", "grains": True})[0], expected
    )
    colours = np.random.default_rng(0).integers(0, 256, (40, 3), "u1")
    colours[7] = (255, 0, 0)
    Image.fromarray(colours[labels]).save(tmp_path / "a.png")
    values, _ = family(grid, 39, {"file": tmp_path / "a.png", "grains": True, "background": "red"})
    assert {each.tobytes() for each in values > 0} == {
        (labels == n).tobytes() for n in range(40) if n != 7
    }


def test_boundaries_labelled_zero(tmp_path):
    grid = Grid((60, 50))
    labels = tessellation(grid, 30)[0] + 1
    labels[(labels != np.roll(labels, 1, 0)) | (labels != np.roll(labels, 1, 1))] = 0
    np.save(tmp_path / "a.npy", labels)
    keys = {"file": tmp_path / "a.npy", "grains": True}
    assert "add background = 0" in family(grid, 8, keys)[1]
    values, warnings = family(grid, 8, keys | {"background": 0})
    assert (values.sum(0) == (labels > 0)).all() and not warnings
    np.save(tmp_path / "a.npy", labels / 2)
    with pytest.raises(InputError, match=r"fields\.eta\.initial\.grains: needs whole numbers"):
        family(grid, 8, keys)
