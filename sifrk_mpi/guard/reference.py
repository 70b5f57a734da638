"""An accurate solution of a sample: ETDRK4, with steps that follow each growth and pulse."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.guard.miniature import Miniature, phi_functions

_BEND = 0.02  # A step may differ from one of second order by this share of its change,
_FLOOR = 1e-4  # and by this share of the solution's range.
_STIFFEST = 2.0  # step × |f′|
_SHORTEST = 1e-9  # of the time: such a step may cross a jump


def quantised(value: float) -> float:
    """The power of √2 at or below it, so that steps recur and their tables serve again."""
    return float(2 ** (math.floor(2 * math.log2(value)) / 2))


class Reference:
    """Advances several runs at once. Each has L times its own entry of `strengths`.

    `clear` gives the time up to which a step from a given time passes over no pulse.
    """

    def __init__(
        self,
        miniature: Miniature,
        strengths: Array,
        stride: float,
        clear: Callable[[float], float],
    ) -> None:
        self._miniature, self._clear, self.stride = miniature, clear, stride
        self._kappas = miniature.kappas * miniature.conserved.reshape(-1, 1, 1)
        operator = miniature.eigenvalues * strengths[:, np.newaxis]
        self._rates = miniature.mobility * (operator - self._kappas)
        self._cached = lru_cache(maxsize=32)(self._tabulated)
        self._clear_until = -math.inf
        self.state = np.repeat(miniature.start, len(strengths), axis=1)
        self.values = miniature.values(self.state)
        self.stiffness = 0.0
        """The largest |f′| that the first run has met."""
        self.is_held_back = False
        """Whether stability, and not accuracy, limits the stride."""

    def set_run(self, run: int, state: Array) -> None:
        self.state[:, run] = state[:, 0]
        self.values[:, run] = self._miniature.values(state)[:, 0]

    def reach(self, time: float) -> float:
        """The longest step to try next."""
        if self._clear_until <= time + 4 * math.ulp(time):
            self._clear_until = self._clear(time)
        return min(self.stride, self._clear_until - time)

    def forcing(self, run: int, defect: Array, dt: float) -> Array:
        """The steady forcing that adds `defect` to one run in the time `dt`."""
        forcing = np.zeros_like(self.state)
        forcing[:, run] = defect[:, 0] / self._tables(dt)[-1][:, run]
        return forcing

    def attempt(self, time: float, left: float, scales: Array, forcing: Array | None) -> float:
        """Tries a step of at most `left`, and gives the time gained. `scales` are the ranges."""
        reach = self.reach(time)
        h = left if left <= reach * 1.001 else reach if reach < self.stride else quantised(reach)
        miniature = self._miniature
        half, half_phi, whole, first, middle, last, _ = self._tables(h)

        def stage(state: Array, values: Array, share: float) -> tuple[Array, Array]:
            slope = miniature.slope(values, time + share * h)
            modes = miniature.nonlinear(slope, state, self._kappas)
            return modes if forcing is None else modes + forcing, slope

        n, _ = stage(self.state, self.values, 0)
        aged = half * self.state
        a = aged + half_phi * n
        n_a, f_a = stage(a, u_a := miniature.values(a), 0.5)
        b = aged + half_phi * n_a
        n_b, f_b = stage(b, u_b := miniature.values(b), 0.5)
        c = half * a + half_phi * (2 * n_b - n)
        n_c, _ = stage(c, miniature.values(c), 1)
        state = whole * self.state + first * n + middle * (n_a + n_b) + last * n_c
        values = miniature.values(state)

        miniature.budget.spend(70, state.size)
        bend = _largest(miniature.mesh.to_cells(middle * (n_a + n_b - n - n_c)))
        change = _largest(values - self.values)
        error = float((bend / (_BEND * change + _FLOOR * scales)).max())
        units = (scales + change) / ~miniature.conserved  # G, not f′, limits a conserved field.
        apart, pull = (
            (np.abs(each).max(axis=2) / units[:, np.newaxis]).max(axis=0)
            for each in (u_b - u_a, f_b - f_a)
        )
        by_run = np.where(apart > 1e-9, pull / apart, 0)
        stiffness = float(by_run.max())
        if not math.isfinite(error + stiffness):
            error, stiffness = math.inf, 0.0
        factor = min(max(0.9 / math.sqrt(error + 1e-30), 0.2), 4)
        stride = min(h * factor, _STIFFEST / stiffness) if stiffness else h * factor
        self.is_held_back = error <= 1 and h * stiffness > _STIFFEST / 2
        self.stride = max(stride, self.stride) if stride > 2 * h else max(stride, h / 5)
        if error > 1 and (h > _SHORTEST * time or error == math.inf):
            self.stride = min(self.stride, 0.7 * h)
            return 0.0
        self.state, self.values = state, values
        self.stiffness = max(self.stiffness, float(by_run[0]))
        return h

    def _tables(self, h: float) -> tuple[Array, ...]:
        return self._cached(float(f"{h:.8e}"))  # Differences of times differ by rounding.

    def _tabulated(self, h: float) -> tuple[Array, ...]:
        self._miniature.budget.spend(80, self._rates.size)
        half, half_phi = phi_functions(h / 2 * self._rates, 1)
        whole, p1, p2, p3 = phi_functions(h * self._rates, 3)
        weights = p1 - 3 * p2 + 4 * p3, 2 * p2 - 4 * p3, 4 * p3 - p2, p1
        return half, h / 2 * half_phi, whole, *(h * each for each in weights)


def _largest(values: Array) -> Array:
    return np.asarray(np.abs(values).max(axis=(1, 2)))
