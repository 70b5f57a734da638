"""What variable coefficients ask of each step. The engine measures their maxima as it goes.

An integrating factor takes in the largest coefficient of each order, as a damping. Explicit stages,
those of rkl2 and of Strang's flow, stay within the limit that the spectral radius sets.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import InputError, SolverError
from sifrk_mpi.formula.calculus import times
from sifrk_mpi.formula.derivatives import ZERO, on_uniform_fields
from sifrk_mpi.formula.tree import Node, evaluate, fold, rebuilt
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.model.operators import Laplace, Polynomial
from sifrk_mpi.model.stiffness import Remainder
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.stepping.monitors import least_kappa, rays

_MARGIN = 1.1  # for what a coefficient may grow by within a step
_RUNGS = 8  # values that a measured number is rounded up to, between each power of 2 and the next
_SAMPLES = 256
_OVERSHOOT = 0.05  # of its largest value, by which a diffusivity may fall below 0


class Demands(NamedTuple):
    damping: tuple[tuple[float, ...], ...]
    """Of each component."""
    euler_step: float
    """The longest stable step of forward Euler for the explicit terms."""


class VariableCoefficients:
    def __init__(
        self, components: Sequence[Component], scheme: Scheme, stabilization: Stabilization
    ) -> None:
        self._components, remainder = components, Remainder(components, scheme.form)
        grid, self._estimates = components[0].grid, dict[Node, float]()
        self._box = dict(
            zip(AXES, zip(grid.lower, grid.upper, strict=True), strict=False), t=(0.0, 0.0)
        )
        for each, limits in zip(components, stabilization.limits, strict=True):
            self._box[each.name] = limits.bounds
        self._reaction_rate = stabilization.rate if scheme.form == "explicit" else 0.0
        orders = range(1, 1 + (remainder.orders if scheme.damps else 0))
        self._damping = [
            [remainder.coefficient(k, j) for j in orders] for k in range(len(components))
        ]
        self._whole_radius = remainder.radius()
        # Where a proof has fixed the substeps, they are stable too.
        measures_radius = not (scheme.damps or (scheme.splits and stabilization.unmet is None))
        self._radius = self._whole_radius if measures_radius else ZERO
        self._principal = {k: c for k in range(len(components)) if (c := remainder.principal(k))}
        self._signs = [sign for each in components for sign in each.signs]
        needed = [
            self._radius,
            *self._principal.values(),
            *(c for row in self._damping for c in row),
        ]
        needed += [times(factor, sign.value) for sign in self._signs for factor in (1, -1)]
        self.formulas = tuple(tree for tree in dict.fromkeys(needed) if tree.constant is None)

    def check(self, peaks: Sequence[float], time: float) -> None:
        """Refuses an equation that is ill-posed in the state whose `formulas` have these maxima."""
        value = self._values(peaks)
        for key, tree, throughout in self._signs:
            least, most = -value[times(-1, tree)], max(value[tree], self._typical(tree))
            if (throughout or not time) and -math.inf < least < -_OVERSHOOT * most:
                cause = f"falls to {least:.3g}, and backward diffusion is ill-posed"
                if time:
                    raise SolverError(f"at t = {time:g}, {key} {cause}; keep it at 0 or more")
                raise InputError(f"{cause}; it must be 0 or more in the initial data", key)
        for k, tree in self._principal.items():
            if not time and -math.inf < value[tree] < 0:
                name = self._components[k].name
                raise InputError(
                    f"the rate of {name} is ill-posed: in the initial data, its highest derivative "
                    "makes waves grow, the faster the shorter they are; check the sign"
                )

    def demands(self, peaks: Sequence[float], step: float) -> Demands:
        value = self._values(peaks)
        if math.inf in peaks:
            raise SolverError("the solution blows up: a coefficient of its derivatives is infinite")
        radius = _rounded_up(_MARGIN * (value[self._radius] + self._reaction_rate))
        damping = tuple(
            _damping(each, [_rounded_up(value[c]) for c in row], step)
            for each, row in zip(self._components, self._damping, strict=True)
        )
        return Demands(damping, 2 / radius if radius else math.inf)

    def typical_demands(self, step: float) -> Demands:
        return self.demands(list(map(self._typical, self.formulas)), step)

    def typical_rates(self) -> tuple[float, float]:
        """Estimates of the fastest growth of a wave, and of the explicit terms' spectral radius."""
        grid, growth = self._components[0].grid, 0.0
        angles = rays(grid)
        waves = -Laplace((1.0,) * grid.ndim, grid.spacing).symbol(angles)
        for component, row in zip(self._components, self._damping, strict=True):
            terms = (np.outer(self._samples(c), waves**j) for j, c in enumerate(row, 1))
            rates = component.operator.symbol(angles) - sum(terms)
            growth = max(growth, float(np.nanmax(rates, initial=0)))
        return _rounded_up(growth), _rounded_up(self._typical(self._whole_radius))

    def _typical(self, tree: Node) -> float:
        """The largest of those samples, and at least 0."""
        if tree not in self._estimates:
            self._estimates[tree] = float(np.nanmax(self._samples(tree), initial=0))
        return self._estimates[tree]

    def _samples(self, tree: Node) -> Array:
        """Its values on a few uniform fields within the bounds; NaN where they are not finite."""
        random = np.random.RandomState(0)
        points = {name: random.uniform(*span, _SAMPLES) for name, span in self._box.items()}

        def in_cell(node: Node, args: list[Node]) -> Node:
            return args[0] if node.op == "faces" else rebuilt(node, args)

        in_cells = fold(tree, in_cell)
        values = np.broadcast_to(evaluate(on_uniform_fields(in_cells), points), _SAMPLES)
        return np.where(np.isfinite(values), values, np.nan)

    def _values(self, peaks: Sequence[float]) -> Mapping[Node, float]:
        return _Known(zip(self.formulas, peaks, strict=True))


class _Known(dict[Node, float]):
    def __missing__(self, tree: Node) -> float:
        assert tree.constant is not None
        return tree.constant


def _damping(component: Component, largest: list[float], step: float) -> tuple[float, ...]:
    """The largest coefficients. Under a term of higher order, Δ needs only what keeps it stable."""
    if not largest or not largest[0]:
        return tuple(largest)
    angles, grid = rays(component.grid), component.grid
    waves = -Laplace((1.0,) * grid.ndim, grid.spacing).symbol(angles)
    higher = sum((c * waves**j for j, c in enumerate(largest[1:], 2)), 0 * waves)
    if isinstance(component.operator, Polynomial):
        higher -= np.minimum(component.operator.symbol(angles), 0)
    if not higher.any():
        return tuple(largest)
    return (least_kappa(waves, higher / waves, largest[0], step), *largest[1:])


def _rounded_up(value: float) -> float:
    """So that plans recur, and do not hang on the ranks' rounding. No rung is a round number."""
    if value <= 0:
        return 0.0
    return float(2 ** ((math.ceil(_RUNGS * math.log2(value) - 0.1) + 0.1) / _RUNGS))
