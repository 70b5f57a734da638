"""The hypotheses that all proofs of a bound share.

Each needs an L whose exp(tL) has no negative entry and no row sum above 1.
"""

from collections.abc import Sequence, Set

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.core.arrays import Range
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.tree import Node, evaluator
from sifrk_mpi.model.bounds.extrema import ROUNDING
from sifrk_mpi.model.bounds.working_range import Cells
from sifrk_mpi.model.equations import Equations, Function

BALL = features.BOX | {
    features.LAPLACE,
    features.FRACTIONAL,
    features.NONLOCAL,
    features.DOMAIN,
    features.MATERIAL,
}
"""What the proof of an invariant ball covers, in that family."""
BOX = (
    BALL
    | features.VARYING - {features.FLUX}
    | {features.VELOCITY, features.DIFFUSIVITY, features.TIME_VALUES}
)
"""What that of a box does."""
INTERVAL = BOX | {features.CONSERVE_MASS}
"""What the proof for one field covers."""

KEEPS_BOUNDS = INTERVAL | {features.SPECTRAL, features.PYTHON_REACTION}
"""Under these the exact solution keeps that interval, even if a scheme does not."""

_REASONS = {
    features.NOISE: "noise can push the solution past any bound",
    features.FLUX: "a given flux can push the solution past any bound",
    features.POLYNOMIAL: "derivatives of higher order have no maximum principle",
    features.SOURCE: "a source term can push the solution past any bound",
    features.SPECTRAL: "the spectral operator has no maximum principle",
    features.CONSERVED: "a field is conserved, and Cahn-Hilliard has no maximum principle",
    features.CONSERVE_MASS: "with conserve_mass, the proof covers only one field, whose reaction "
    "depends on it alone",
    features.PYTHON_REACTION: "the reaction is a Python function, which can only be sampled; "
    "give it as an expression to have its slope certified",
}


def uncovered(problem: Equations, covered: Set[str]) -> str | None:
    """Why a proof that covers those features does not cover the problem."""
    feature = features.unserved(problem.features, covered)
    return feature and _REASONS.get(feature, f"no proof covers {feature}")


def outside(name: str, reach: Range, bounds: Range) -> str | None:
    """Says so if a field's data and wall values, which `reach` that far, leave its bounds."""
    slack = ROUNDING * max(map(abs, bounds))
    for value in reach:
        if not bounds[0] - slack <= value <= bounds[1] + slack:
            cause = f"the initial data or Dirichlet values of {name} reach {value:.9g}"
            return f"{cause}, outside its bounds [{bounds[0]:.9g}, {bounds[1]:.9g}]"
    return None


def require_finite(
    problem: Equations, reactions: Sequence[Node | Function], cells: Cells, reach: Sequence[Range]
) -> None:
    """Refuses data at which a reaction cannot be evaluated.

    Only the extremes of each component are sure to occur, and it is not known with which values of
    the others. So an extreme is refused if it fails with all that were tried.
    """
    names = [each.name for each in problem.components]
    for k, span in enumerate(reach):
        if not max(map(abs, span)) < 1e150:
            cause = f"{names[k]} reaches {max(span, key=abs):g}, too large to compute with"
            raise InputError(cause, problem.key(k, "initial"))
    own = np.eye(len(names), dtype=bool).repeat(2, axis=1)[:, None]
    states = np.where(own, np.ravel(reach), cells.start[..., None])  # [component, cell, extreme]
    finite = np.isfinite(cells.slopes(states))
    failed = np.flatnonzero(~finite.all(axis=0).any(axis=0)).tolist()
    if not failed:
        return
    culprit, used = int(finite[:, 0, failed[0]].argmin()), tuple(names)
    if isinstance(f := reactions[culprit], Node):  # Blame a field in its first part that fails.
        state = dict(zip(names, states[:, 0, failed[0]], strict=True))
        state |= {name: values[0, 0] for name, values in cells.coefficients.items()}
        parts = [node for node, _ in f.steps]
        with np.errstate(all="ignore"):
            used = parts[int(np.isfinite(evaluator(parts)(state)).argmin())].names
    k, side = divmod(next((n for n in failed if names[n // 2] in used), failed[0]), 2)
    key = "boundary_values" if reach[k][side] in problem.components[k].wall_values else "initial"
    formula = problem.key(culprit, "reaction").replace("energy.", "the slope of energy.")
    cause = f"{names[k]} reaches {reach[k][side]:g}, where {formula} is not finite"
    raise InputError(f"{cause}; keep the data within its domain", problem.key(k, key))
