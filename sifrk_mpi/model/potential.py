"""The energy's density F, with ∂F/∂u = -f: derived for one field, or given and checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.polynomial import polynomial as power_series

from sifrk_mpi.core.arrays import Array, Range
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.calculus import derivative, horner, plus, polynomial, times
from sifrk_mpi.formula.tree import TRUTHS, Node, balanced, build, number, substitute, variable
from sifrk_mpi.model.bounds.extrema import Reaction, scalar_reaction
from sifrk_mpi.model.equations import Equations, Function
from sifrk_mpi.model.grid import AXES
from sifrk_mpi.model.python_functions import on_arrays

_DEGREE = 5
_GAUSS_POINTS = 12
_LINES, _LINE_POINTS = 8, 2048  # on which a given density is checked
_PIECES = (64, 256, 1024, 4096)


@dataclass(frozen=True, eq=False)
class PiecewisePolynomial:
    """F on equal pieces of [lower, upper]. Outside, f is integrated from the nearer end."""

    lower: float
    upper: float
    coefficients: Array
    """[power, piece], lowest power first, in the variable that runs from 0 to 1 over a piece."""
    reaction: Reaction

    def __call__(self, u: Array) -> Array:
        u = np.asarray(u, float)
        pieces = self.coefficients.shape[1]
        inside = np.fmin(np.fmax(u, self.lower), self.upper)
        position = (inside - self.lower) * (pieces / (self.upper - self.lower))
        piece = np.minimum(position.astype(int), pieces - 1)
        rows = self.coefficients[:, piece]
        values = np.array(power_series.polyval(position - piece, rows, tensor=False))
        if (outside := u != inside).any():
            values[outside] -= _integral(self.reaction, inside[outside], u[outside])
        return values


Density = Node | PiecewisePolynomial | Function


def energy_density(problem: Equations, bounds: Sequence[Range]) -> Density | None:
    """The given one, if it fits the reactions. One field always has one, and a system need not."""
    first = problem.components[0]
    if callable(problem.density) and not problem.is_scalar:
        cause = "must be a formula, since the reaction uses x, y, z or t"
        raise InputError(cause, problem.key(0, "potential"))
    if problem.density is not None and not problem.by_energy:
        _require_slopes(problem, bounds)
    if problem.density is not None or not problem.has_energy:
        return problem.density
    f, (low, high) = scalar_reaction(problem), bounds[0]
    if isinstance(f.definition, Node) and not problem.is_scalar:
        found: Density = integrated_potential(f.definition, min(max(0.0, low), high))
    else:
        found = derived_potential(f, low, high)
    return substitute(found, {"u": variable(first.name)}) if isinstance(found, Node) else found


def derived_potential(f: Reaction, low: float, high: float) -> Node | PiecewisePolynomial:
    """The antiderivative of -f that is zero at its lowest on [low, high]."""
    middle = (low + high) / 2
    exact = polynomial(f.definition, middle) if isinstance(f.definition, Node) else None
    if exact is not None:
        potential = -exact.integ()
        turns = np.clip(exact.trim(1e-100).roots().real, low - middle, high - middle)
        lowest = potential(np.append(turns, [low - middle, high - middle])).min()
        return horner((potential - lowest).coef.tolist(), middle)
    table = _tabulated(f, *_with_margin(f, low, high))
    coefficients = table.coefficients.copy()
    coefficients[0] += Reaction(table).highest(low, high, -1).value
    return replace(table, coefficients=coefficients)


def integrated_potential(f: Node, origin: float) -> Node:
    """The antiderivative in u that is zero at `origin`, of minus an f that has other names too.

    It is Gauss's rule written as a formula, and exact if f is a polynomial in u.
    """
    slope, points = f, 0
    while slope.constant != 0 and points < _GAUSS_POINTS and len(slope.steps) < 500:
        slope, points = derivative(derivative(slope)), points + 1
    pieces = any(
        node.op in (*TRUTHS, "min", "max", "abs", "floor", "ceil") and "u" in node.names
        for node, _ in f.steps
    )
    nodes, weights = legendre.leggauss(
        _GAUSS_POINTS if pieces or slope.constant != 0 else max(points, 1)
    )
    span = plus(variable("u"), number(-origin))
    terms = [
        times(-weight / 2, substitute(f, {"u": plus(number(origin), times((node + 1) / 2, span))}))
        for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True)
    ]
    return build("*", span, balanced(plus, terms))


def _require_slopes(problem: Equations, bounds: Sequence[Range]) -> None:
    """Refuses a density that belongs to other reactions; rounded constants may pass.

    Along lines across the bounds, each parallel to one component's axis, F must change by -∫ f du.
    """
    components, grid, density = problem.components, problem.grid, problem.density
    assert density is not None
    names = [each.name for each in components]
    box = dict(zip(AXES, zip(grid.lower, grid.upper, strict=True), strict=False), t=(0.0, 1.0))
    box |= zip(names, bounds, strict=True)
    random = np.random.RandomState(0)
    others = {name: random.uniform(*span, (_LINES, 1)) for name, span in box.items()}
    for k, name in enumerate(names):
        key, u = problem.key(k, "potential"), np.linspace(*bounds[k], 2 * _LINE_POINTS + 1)[2:-2]
        middles, u = u[1::2], u[::2]
        f = on_arrays(components[k].reaction, name, key, others)(np.tile(middles, (_LINES, 1)))
        found = on_arrays(density, name, key, others)(np.tile(u, (_LINES, 1)))
        defined, changes = np.isfinite(f), np.diff(found)
        for line, n in np.argwhere(defined[:, 1:] & defined[:, :-1] & ~np.isfinite(found[:, 1:-1])):
            raise InputError(
                f"is {found[line, n + 1]} at {name} = {u[n + 1]:g}, within the bounds", key
            )
        defined &= np.isfinite(changes)
        changes, wanted = np.where(defined, changes, 0), np.where(defined, -f * np.diff(u), 0)
        misfit = np.ptp(np.cumsum(changes - wanted, axis=1), axis=1)
        rounding = 1e-12 * np.abs(found[np.isfinite(found)]).max(initial=0)
        if misfit.max() > 1e-2 * np.abs(wanted).sum(axis=1).max() + rounding:
            cause = f"its slope along {name} must be minus the reaction of {name}, F' = -f"
            advice = "correct it, or remove it to have it derived"
            if len(names) > 1:
                cause = f"the fields' potentials add up to the energy's density, and {cause}"
                advice = "correct it, remove it, or type the system by energy.density"
            raise InputError(f"{cause}; {advice}", key)


def _with_margin(f: Reaction, low: float, high: float) -> tuple[float, float]:
    """Room for rounding and small overshoots, well clear of the end of f's domain."""
    margin = (high - low or abs(high) or 1.0) / 256
    steps = np.linspace(0, 4 * margin, 33)

    def room(end: float, direction: int) -> float:
        try:
            return margin * bool(np.isfinite(f(end + direction * steps)).all())
        except InputError:
            return 0.0

    lower = low - room(low, -1)
    return lower, max(high + room(high, 1), float(np.nextafter(lower, np.inf)))


def _tabulated(f: Reaction, lower: float, upper: float) -> PiecewisePolynomial:
    """Interpolate f on each piece and integrate, with more pieces until F is right to rounding."""
    nodes = (legendre.leggauss(_DEGREE)[0] + 1) / 2
    between = (chebyshev.chebpts1(_DEGREE + 1) + 1) / 2
    for pieces in _PIECES:
        width = (upper - lower) / pieces
        starts = lower + width * np.arange(pieces)
        slope = power_series.polyfit(nodes, -f(starts + width * nodes[:, None]), _DEGREE - 1)
        coefficients = power_series.polyint(slope) * width
        coefficients[0, 1:] = np.cumsum(coefficients.sum(axis=0))[:-1]
        misfit = power_series.polyval(between, slope).T + f(starts + width * between[:, None])
        if np.abs(misfit).max() * width <= 1e-11 * np.ptp(coefficients[0]):
            break
    return PiecewisePolynomial(lower, upper, coefficients, f)


def _integral(f: Reaction, start: Array, end: Array) -> Array:
    """By Gauss's rule, one node at a time to need little memory."""
    half = (end - start) / 2
    total: Array = np.zeros_like(half)
    for node, weight in zip(*legendre.leggauss(32), strict=True):
        total += weight * half * f(start + half * (1 + node))
    return total
