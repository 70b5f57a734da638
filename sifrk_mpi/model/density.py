"""The energy's density of a system, or of a reaction in x, y, z and t."""

from collections.abc import Sequence

import numpy as np

from sifrk_mpi.core.arrays import Range
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.calculus import gradient
from sifrk_mpi.formula.tree import Node, evaluate, together
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.model.potential import integrated_potential
from sifrk_mpi.model.system import System


def checked_density(
    problem: Equations, reactions: Sequence[Node], bounds: Sequence[Range]
) -> Node | None:
    """The given one, if it fits the reactions. One field always has one, and a system need not."""
    density = problem.density
    if density is None:
        origin = min(max(0.0, bounds[0][0]), bounds[0][1])
        return None if problem.is_system else integrated_potential(reactions[0], origin)
    if not isinstance(density, Node):
        cause = "must be a formula, since the reaction uses x, y, z or t"
        raise InputError(cause, "equation.potential")
    if not (isinstance(problem, System) and problem.by_energy):
        _require_slopes(problem, density, reactions, bounds)
    return density


def _require_slopes(
    problem: Equations, density: Node, reactions: Sequence[Node], bounds: Sequence[Range]
) -> None:
    """Refuses potentials that belong to other reactions; rounded constants may pass."""
    names, grid = [each.name for each in problem.components], problem.grid
    box = dict(zip(AXES, zip(grid.lower, grid.upper, strict=True), strict=False), t=(0.0, 1.0))
    box |= zip(names, bounds, strict=True)
    random = np.random.RandomState(0)
    points = {name: random.uniform(*span, 64) for name, span in box.items()}
    found = evaluate(together([*reactions, *gradient(density, names)]), points)
    for k, (f, slope) in enumerate(zip(*np.split(np.nan_to_num(found), 2), strict=True)):
        if np.max(abs(f + slope)) > 1e-2 * np.max(abs(f)) + 1e-12:
            cause = f"its slope along {names[k]} must be minus the reaction of {names[k]}"
            advice = "correct it, or remove it"
            if problem.is_system:
                cause = f"the fields' potentials add up to the energy's density, and {cause}"
                advice += ", or type the system by energy.density"
            raise InputError(f"{cause}; {advice}", problem.key(k, "potential"))
