"""Small systems on 11 × 7 cells, which no number of ranks splits evenly, against solve_ivp."""

import pytest
from small_systems import brusselator, error, grains, ripening

from sifrk_mpi.engine.fourier import physical

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize(
    ("example", "scheme", "method"),
    [(brusselator, "ifrk44", "fft"), (grains, "ifrk44", "convolution"), (ripening, None, "fft")],
)
def test_systems_agree_with_solve_ivp(example, scheme, method):
    assert error(example, scheme, 0.01, method=method) < 1e-6


@pytest.mark.parametrize("together", [1, 2])
@pytest.mark.parametrize(("example", "scheme"), [(brusselator, "ifrk44"), (grains, "etdrk4")])
def test_fields_that_take_turns_through_the_transforms(example, scheme, together, monkeypatch):
    monkeypatch.setattr(physical, "components_per_group", lambda *_: together)
    assert error(example, scheme, 0.01) < 1e-6
