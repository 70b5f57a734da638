"""Reads initial data as a run does, without a solver."""

from contextlib import ExitStack, closing, contextmanager

import numpy as np
import pytest

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial import File, open_components
from sifrk_mpi.initial.extent import survey
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.problem.scalar import Problem

SHAPE = (5, 37, 43)
DATA = np.random.default_rng(0).integers(0, 200, SHAPE)
BYTES = DATA.astype("u1")
COLOURS = np.array([[255, 0, 0], [0, 128, 255], [255, 255, 255]], "u1")


def refused(message):
    return pytest.raises(InputError, match=message)


def everywhere(shape):
    return tuple(slice(0, n) for n in shape)


@contextmanager
def surveyed(initial, problem):
    """Each component's reader, their extent, and the warnings as one text."""
    with ExitStack() as stack:
        fields = [stack.enter_context(closing(f)) for f in open_components(initial, problem)]
        boxes = [everywhere(problem.grid.shape)]
        readers, extent = survey(fields, [field.read for field in fields], problem, boxes)
        yield readers, extent, "\n".join(dict.fromkeys(w for f in fields for w in f.warnings))


def start(initial, problem):
    """The values [component, z, y, x] and the warnings. An inner box must agree with them."""
    shape = problem.grid.shape
    inner = tuple(slice(n // 3, n - n // 4) for n in shape)
    with surveyed(initial, problem) as (readers, _, warnings):
        values = np.array([read(everywhere(shape)) for read in readers])
        np.testing.assert_array_equal([read(inner) for read in readers], values[:, *inner])
    return values, warnings


def load(path, shape, upper=None, **keys):
    """A file's values and warnings, on cells of size 1 unless `upper` is given."""
    problem = Problem(Grid(shape[::-1], upper=upper or shape[::-1]))
    values, warnings = start(File(path, **keys), problem)
    return values[0], warnings


def assert_holds(path, expected, upper=None, warning=None, **keys):
    values, warnings = load(path, np.shape(expected), upper, **keys)
    np.testing.assert_allclose(values, expected, rtol=1e-14, atol=1e-15)
    assert warning in warnings if warning else not warnings
