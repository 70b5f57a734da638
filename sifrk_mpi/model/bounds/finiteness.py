"""Refuse data at which the reactions of a system cannot be evaluated."""

from collections.abc import Sequence

import numpy as np

from sifrk_mpi.core.arrays import Range
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.tree import Node, evaluator
from sifrk_mpi.model.bounds.working_range import Cells
from sifrk_mpi.model.equations import Equations


def require_finite(
    problem: Equations, reactions: Sequence[Node], cells: Cells, reach: Sequence[Range]
) -> None:
    """Only an extreme of one component is sure to occur, so it must fail with any others."""
    names = [each.name for each in problem.components]
    for k, span in enumerate(reach):
        if not max(map(abs, span)) < 1e90:
            cause = f"{names[k]} reaches {max(span, key=abs):g}, too large to compute with"
            raise InputError(cause, problem.key(k, "initial"))
    own = np.eye(len(names), dtype=bool).repeat(2, axis=1)[:, None]
    states = np.where(own, np.ravel(reach), cells.start[..., None])
    finite = np.isfinite(cells.slopes(states))
    failed = np.flatnonzero(~finite.all(axis=0).any(axis=0)).tolist()
    if not failed:
        return
    culprit = int(finite[:, 0, failed[0]].argmin())
    state = dict(zip(names, states[:, 0, failed[0]], strict=True))
    state |= {name: values[0, 0] for name, values in cells.drivers.items()}
    parts = [node for node, _ in reactions[culprit].steps]
    with np.errstate(all="ignore"):
        used = parts[int(np.isfinite(evaluator(parts)(state)).argmin())].names
    k, side = divmod(next((n for n in failed if names[n // 2] in used), failed[0]), 2)
    key = "boundary_values" if reach[k][side] in problem.components[k].wall_values else "initial"
    formula = problem.key(culprit, "reaction").replace("energy.", "the slope of energy.")
    cause = f"{names[k]} reaches {reach[k][side]:g}, where {formula} is not finite"
    raise InputError(f"{cause}; keep the data where it is", problem.key(k, key))
