"""Keeps rounding from breaking a bound, and says so where it cannot."""

import math
from dataclasses import replace

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.tree import Node, build, substitute, together, variable
from sifrk_mpi.model.bounds.stabilization import Extent, Stabilization
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.reactions import Reactions

SLACK = {"float64": 1e-10, "float32": 1e-4}
"""By how much of its size rounding may pass a bound that is claimed."""

_NEAR = 1e-6  # of the bounds' width
_OTHERS = (0.0, 0.5, 1.0)  # where the other components are, between their bounds
_RESTING = 1e-6  # Data this near a bound, in widths, lose digits when measured from the middle.
_VISIBLE_DRIFT = 0.03


class Edges:
    """What the reactions do at the bounds. Arrays are [component, side]."""

    def __init__(self, problem: Equations, stabilization: Stabilization, extent: Extent) -> None:
        self._problem, self._extent, self.held = problem, extent, stabilization
        self._bounds = bounds = np.array([limits.bounds for limits in stabilization.limits])
        count = len(bounds)
        widths = np.ptp(bounds, axis=1, keepdims=True)
        offsets = _NEAR * np.where(widths, widths, 1 + np.abs(bounds)) * [-1, 1]
        # [component, the one on a bound, side, inside | on | beyond, place of the others]
        others = (bounds[:, :1] + widths * _OTHERS).reshape(count, 1, 1, 1, -1)
        u, own = np.tile(others, (1, count, 2, 3, 1)), np.arange(count)
        u[own, own] = (bounds[..., None] + offsets[..., None] * [-1, 0, 1])[..., None]
        f = _typed_reactions(problem, stabilization, u)
        self.undefined = (np.isfinite(f[:, :, :, 1]) & ~np.isfinite(f[:, :, :, 2])).any(axis=(0, 3))
        """Whether any f is undefined just beyond."""
        with np.errstate(all="ignore"):
            inside, on, beyond = np.moveaxis(f[own, own] / offsets[..., None, None], 2, 0)
            rates = np.fmax(on - inside, beyond - on)
        self.growth = np.where((on > -1e-3 * rates) & (rates > 0), rates, 0).max(axis=2)
        """The rate at which f repels from it."""
        self.restoring = np.nan_to_num(np.maximum(-beyond, 0)).min(axis=2)
        """The rate at which f brings a point back from beyond it."""
        self.held = self._held(stabilization)

    def _held(self, stabilization: Stabilization) -> Stabilization:
        """f is taken at the nearest bound wherever, beyond it, f would make rounding fatal.

        The exact solution never goes there, so the equation is the same.
        """
        arguments: dict[str, Node] = {}
        fragile = (self.undefined | (self.growth > 0)) & (stabilization.unmet is None)
        for k, side in np.argwhere(fragile):
            name = self._problem.components[k].name
            free = arguments.get(name, variable(name))
            arguments[name] = build(("max", "min")[side], free, float(self._bounds[k, side]))
        if not arguments:
            return stabilization
        typed = together(each for each in stabilization.reactions if isinstance(each, Node))
        potential = stabilization.potential
        if isinstance(potential, Node) and self.undefined.any():
            potential = substitute(potential, arguments)
        reactions = substitute(typed, arguments).args
        return replace(stabilization, reactions=reactions, potential=potential)

    def centred(self, despite_walls: bool) -> Stabilization:
        """For a scheme without κ: values are measured from a repelling bound that data rest on."""
        limits = list(self.held.limits)
        gaps = np.abs(np.array(self._extent.ranges) - self._bounds)
        resting = (self.growth > 0) & (gaps <= _RESTING * np.ptp(self._bounds, 1, keepdims=True))
        for k, side in np.argwhere(resting)[::-1]:
            component = self._problem.components[k]
            if not component.operator.on_constants and (despite_walls or not component.wall_values):
                limits[k] = replace(limits[k], centre=float(self._bounds[k, side]))
        return replace(self.held, limits=tuple(limits))

    def drift(
        self, stabilization: Stabilization, precision: str, step: float, steps: float, claimed: bool
    ) -> str | None:
        """Why that many steps' rounding may break a `claimed` bound, or else be seen; if so."""
        bounds, eps = self._bounds, float(np.finfo(precision).eps)
        centres = np.array([[limits.centre] for limits in stabilization.limits])
        with np.errstate(all="ignore"):
            remembered = np.minimum(steps, 1 / np.minimum(self.restoring * step, 1))
            reach = np.abs(bounds - centres) / np.abs(bounds).max(axis=1, keepdims=True)
            drift = eps / 2 * float(np.nan_to_num(reach * remembered).max())
        if drift <= (SLACK[precision] if claimed else _VISIBLE_DRIFT):
            return None
        cure = "--set solver.precision=float64" if precision == "float32" else "a longer step"
        return (
            f"in {precision}, the rounding of {steps:.3g} steps may add up to {drift:.1g} of the "
            f"solution's size, and carry it past a bound; {cure} avoids that"
        )


def check_float32(problem: Equations, stabilization: Stabilization) -> None:
    """Refuses equations whose numbers float32 cannot hold."""
    bounds = np.array([limits.bounds for limits in stabilization.limits])
    size, widths = np.abs(bounds).max(axis=1), np.ptp(bounds, axis=1)
    kappas = np.array([limits.kappa for limits in stabilization.limits])
    shares = np.random.default_rng(0).integers(0, 33, (len(bounds), 256)) / 32
    u = bounds[:, :1] + widths[:, np.newaxis] * shares
    with np.errstate(all="ignore"):
        exact = _typed_reactions(problem, stabilization, u)
        rounded = _typed_reactions(problem, stabilization, u.astype(np.float32))
        strength = np.abs(np.where(np.isfinite(exact), exact, 0)).max(axis=1) + kappas * size
        wrong = np.isfinite(exact) & ~(np.abs(rounded - exact) <= 0.01 * strength[:, np.newaxis])
    # A transform sums over all cells.
    largest = np.maximum(size, strength) * math.prod(problem.grid.points)
    unfit = wrong.any(axis=1) | (largest > 3e38) | ((size > 0) & (size < 1e-31))
    unfit |= (widths > 1e-12 * size) & (widths < 1e-6 * size)
    for k in np.flatnonzero(unfit)[:1]:
        name, (low, high) = problem.components[k].name, bounds[k]
        raise InputError(
            f"for {name} in [{low + 0.0:.9g}, {high + 0.0:.9g}], the equation's terms leave "
            "float32's range of 1e-38 to 3e38, or lose all its 7 digits; "
            "use float64, or other units",
            "solver.precision",
        )


def _typed_reactions(problem: Equations, stabilization: Stabilization, u: Array) -> Array:
    """In the middle of the box at time 0, without sources. A Python function counts as 0."""
    components = [replace(each, source=None) for each in problem.components]
    typed = [each if isinstance(each, Node) else None for each in stabilization.reactions]
    middle = np.mean([problem.grid.lower, problem.grid.upper], axis=0).astype(u.dtype)
    with np.errstate(all="ignore"):
        return Reactions(components, typed)(u, list(middle), 0.0)
