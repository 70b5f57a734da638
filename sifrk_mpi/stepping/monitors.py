"""What the steps need to know of the present state: how stiff it is, and whether f is defined."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.formula.calculus import gradient, plus, times
from sifrk_mpi.formula.intervals import enclose_all
from sifrk_mpi.formula.tree import Node, balanced, build, number, together
from sifrk_mpi.model.equations import Component, Function
from sifrk_mpi.model.grid import AXES, Grid

_MARGIN = 1.2  # on the curvature, which may grow within a step
_RUNGS = 4  # values that κ can take between each power of 2 and the next

# The functions that are not defined for all arguments: their name in words, and their domain.
LOGARITHM = "a logarithm"
_DOMAINS = {
    **dict.fromkeys(("log", "log2", "log10"), (LOGARITHM, 0.0, math.inf)),
    "log1p": (LOGARITHM, -1.0, math.inf),
    "sqrt": ("a square root", 0.0, math.inf),
    "**": ("a fractional power", 0.0, math.inf),
    "acosh": ("acosh", 1.0, math.inf),
    **{name: (name, -1.0, 1.0) for name in ("asin", "acos", "atanh")},
}


@dataclass(frozen=True)
class Monitors:
    """Formulas whose largest value over the cells the engine gives after every step."""

    formulas: tuple[Node, ...] = ()
    """None at all; or one that is 1 where f is not finite, the curvatures, and then any others."""
    followed: tuple[int, ...] = ()
    """The components that these curvatures belong to. Their κ follows the state."""


def monitors(
    components: Sequence[Component],
    reactions: Sequence[Node | Function],
    followed: Sequence[int],
    watches_domain: bool,
    others: Sequence[Node],
) -> Monitors:
    if not (followed or watches_domain or others):
        return Monitors()
    outside = number(0)
    if watches_domain:
        total = balanced(plus, [f for f in reactions if isinstance(f, Node)])
        outside = build("not", build("<", build("abs", total), math.inf))
    curvatures = [_curvature(components, k) for k in followed]
    return Monitors((outside, *curvatures, *others), tuple(followed))


def _curvature(components: Sequence[Component], k: int) -> Node:
    """∂²F/∂c_k², and what other conserved fields add to it by Gershgorin's theorem.

    That is applied to √M F″ √M, whose entries have one unit whatever those of the fields.
    """
    own = components[k]
    assert own.mobility and isinstance(own.reaction, Node)
    others = [each for each in components if each.mobility and each is not own]
    slope, *cross = gradient(own.reaction, [each.name for each in (own, *others)])
    mobilities = [max(each.mobility.diffusivity) for each in (own, *others) if each.mobility]
    terms = [
        times(math.sqrt(mobility / mobilities[0]), build("abs", term))
        for mobility, term in zip(mobilities[1:], cross, strict=True)
    ]
    return balanced(plus, [times(-1, slope), *terms])


def limited_function(reactions: Sequence[Node | Function]) -> str | None:
    """In words, a function in the reactions whose domain some values of the fields would leave."""
    trees = together(f for f in reactions if isinstance(f, Node))
    anything = dict.fromkeys(trees.names, (-1e30, 1e30))
    for node, _ in trees.steps:
        exponent = node.args[1].constant if node.op == "**" else None
        if node.op in _DOMAINS and not (exponent is not None and exponent.is_integer()):
            name, low, high = _DOMAINS[node.op]
            (argument,) = enclose_all(node.args[:1], anything)
            uses_a_field = not {*node.args[0].names} <= {*AXES, "t"}
            if uses_a_field and not low <= argument.low <= argument.high <= high:
                return name
    return None


def rays(grid: Grid) -> list[Array]:
    """Angles from the longest waves to the shortest: along each axis, and diagonally."""
    points = np.array(grid.points)
    angles = np.geomspace(np.pi / points, np.pi, 32).T
    directions = np.vstack([np.eye(len(points)), np.ones(len(points))]).T
    return list((directions[..., None] * angles[:, None]).reshape(len(points), -1))


def least_kappa(g: Array, ell: Array, curvature: float, step: float) -> float:
    """That keeps an exponential step stable in every mode û′ = -g (l + S) û, for S up to that.

    The step multiplies a mode by e⁻ᶻ - (1 - e⁻ᶻ)(S - κ)/(l + κ), with z = τg(l + κ). That is
    above -1 if S - κ ≤ (l + κ) coth(z/2), and so if S - κ ≤ max(l + κ, 2/(τg)).
    """
    s = _MARGIN * curvature
    least = float(np.minimum((s - ell) / 2, s - 2 / (step * g)).max())
    if not 0 < least < math.inf:
        return 0.0
    # Rounded up, since a new κ costs a stage, and must not hang on the ranks' rounding.
    unit = float(np.abs(ell).max()) or 1.0
    return unit * 2 ** (math.ceil(_RUNGS * math.log2(least / unit)) / _RUNGS)


class Stiffness:
    """How the modes of one component answer to its κ.

    A mode obeys û′ = -g (l + S) û, where -l is its eigenvalue of L, g its eigenvalue of G (1 unless
    the field is conserved), and S = -∂f/∂u is the energy's curvature.
    """

    def __init__(self, component: Component) -> None:
        self._component = component

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        """g and l."""
        component, angles = self._component, rays(self._component.grid)
        assert component.mobility
        return -component.mobility.symbol(angles), -component.operator.symbol(angles)

    def kappa(self, curvature: float, step: float) -> float:
        return least_kappa(*self._modes, curvature, step)

    def rate(self, kappa: float) -> float:
        """κ as a rate. For a conserved field that is gκ, times κ's share of the linear part."""
        if not (self._component.mobility and kappa):
            return kappa
        g, ell = self._modes
        return float((g * kappa * kappa / (np.maximum(ell, 0) + kappa)).max())
