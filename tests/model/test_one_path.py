"""How a problem was typed changes nothing, and what nobody has named is refused."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from unchecked import Solver

from sifrk_mpi import Field, Grid, InputError, Problem, Random, System
from sifrk_mpi.case import load_case
from sifrk_mpi.engine.methods import METHODS, choose_method
from sifrk_mpi.model.bounds.stabilization import Extent, stabilize
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.operators import Laplace
from sifrk_mpi.problem.field import MAX_COMPONENTS
from sifrk_mpi.schemes.registry import SCHEMES
from sifrk_mpi.stepping.options import checked_options

GRID = Grid((6, 5), upper=3)
DATA = Random(0.01, 0.6, seed=1)


def outcome(problem, initial, scheme, name=None):
    with Solver(problem, initial, scheme, 0.02) as solver:
        *_, state = solver.steps(0.1)
        own = [solver.gather(), solver.bounds, solver.kappa]
        u, bounds, kappa = (each[name] for each in own) if name else own
        return np.ravel(u), state.energy, (bounds, kappa, solver.bound_guaranteed)


@pytest.mark.parametrize(
    ("keys", "scheme", "guaranteed"),
    [
        ({"reaction": "u - u^3"}, "sifrk22", True),
        ({"reaction": "u - u^3", "conserve_mass": True}, "etdrk2", True),
        ({"reaction": "u - u^3", "source": "sin(x)"}, "sifrk22", False),
        ({"reaction": "sqrt(u)*(1 - u)", "bounds": (0, 1)}, "sifrk22", False),
        ({"reaction": "u^2"}, "strang", False),
        ({"reaction": "sin(3*u) + cos(x)/9"}, "sifrk22", True),
        ({"reaction": lambda u: np.sin(3 * u)}, "sifrk22", False),
    ],
)
def test_one_equation_in_either_form(keys, scheme, guaranteed):
    u, energy, verdict = outcome(Problem(GRID, 0.1, **keys), DATA, scheme)
    system = System(GRID, {"u": Field(diffusivity=0.1, initial=DATA, **keys)})
    found = outcome(system, None, scheme, "u")
    np.testing.assert_allclose(found[0], u, 0, 1e-14)
    assert found[1:] == (pytest.approx(energy, rel=1e-13), verdict)
    assert verdict[2] == guaranteed


def test_nor_does_a_name_or_an_energy_matter():
    u, energy, verdict = outcome(Problem(GRID, 0.1, "sin(3*u)"), DATA, "sifrk22")
    by_reaction = System(GRID, {"p": Field(diffusivity=0.1, reaction="sin(3*p)", initial=DATA)})
    by_energy = System(GRID, {"p": Field(gradient=0.1, initial=DATA)}, "(1 + cos(3*p))/3")
    for system in (by_reaction, by_energy):
        found = outcome(system, None, "sifrk22", "p")
        np.testing.assert_allclose(found[0], u, 0, 1e-14)
        assert found[1:] == (pytest.approx(energy, rel=1e-10), verdict)


@dataclass(frozen=True, eq=False)
class Elastic(Component):
    elasticity: float | None = None


class Anisotropic(Laplace):
    pass


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("feature", ["elasticity", "the anisotropic operator"])
def test_a_feature_that_nobody_named_is_refused(feature, count):
    problem = System(GRID, {name: Field(reaction=f"-{name}") for name in "ab"[:count]})
    extent, first = Extent(((0, 1),) * count), problem.components[0]
    task = checked_options(problem).task(problem)
    assert stabilize(problem, extent).unmet is None

    new = Elastic(**vars(first), elasticity=1.0)
    if "operator" in feature:
        new = replace(first, operator=Anisotropic(**vars(first.operator)))
    problem.components = (new, *problem.components[1:])
    assert stabilize(problem, extent).unmet == f"no proof covers {feature}"
    for scheme in (None, *SCHEMES):
        with pytest.raises(InputError, match=f"cannot serve {feature}"):
            checked_options(problem, scheme)
    for method in ("auto", *METHODS):
        with pytest.raises(InputError, match=f"cannot serve {feature}"):
            choose_method(method, replace(task, components=problem.components), 1, 1)


def test_too_many_fields_and_members_are_refused_at_once():
    message = f"fields: .*limit of {MAX_COMPONENTS}"
    fields = {f"a{n}": {"initial": "0"} for n in range(3000)}
    with pytest.raises(InputError, match=message):
        load_case({"grid": {"points": 8}, "time": {"end": 1}, "fields": fields})
    with pytest.raises(InputError, match=message):
        System(GRID, fields)
    with pytest.raises(InputError, match=message):
        System(GRID, {name: Field(count=64) for name in "abcdefghj"})
