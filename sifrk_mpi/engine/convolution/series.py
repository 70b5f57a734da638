"""exp(θL) for an L that varies in place, by its Chebyshev series.

With ρ a bound on L's spectral radius and P = 1 + 2L/ρ, exp(θL) v = Σ c_k T_k(P) v. Each term takes
one sweep: T_(k+1) = 2 P T_k - T_(k-1). Boundary values make P affine, which changes nothing.

Boundary values that change are taken as linear in time over θ. Then the time is one more unknown
with the rate 1, which T_k(P) moves on by 2k²/ρ.
"""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.convolution.sizes import chebyshev
from sifrk_mpi.engine.stencil.formulas import LATER
from sifrk_mpi.engine.stencil.operations import StencilOperations
from sifrk_mpi.engine.stencil.sweep import Sweep
from sifrk_mpi.model.discretization import SHARE

_TERMS_AT_ONCE = 3  # A sweep has so many at hand. So only every third needs to visit their sum.


class Series:
    """The components take turns, so that two spare fields serve all."""

    def __init__(
        self, task: Task, stencils: StencilOperations, comm: MPI.Intracomm, clock: Clock
    ) -> None:
        self._task, self._stencils, self._comm, self._clock = task, stencils, comm, clock
        self._radii = np.zeros(len(task.components))
        self._bounding = stencils.compiled(stencils.formulas.radii())
        self._sweeps: dict[tuple[int, bool], Sweep] = {}
        self._apart: dict[int, tuple[Array, list[Array]]] = {}

    def load(self, v: Array) -> None:
        """Finds ρ, once the static fields are known. Collective."""
        self._bounding(self._stencils.statics, v)
        radii = np.array([*self._bounding.take_totals().values()])
        self._comm.Allreduce(radii, self._radii, MPI.MAX)
        # Below -1 the polynomials grow, so rounding must not take P there.
        self._radii *= 1 + 16 * float(np.finfo(self._task.dtype).eps)

    def apply(self, time: float, span: float, shares: Array, source: Array, target: Array) -> None:
        """target = exp(span L) source, where the boundary data count `shares[component]` times."""
        task, stencils = self._task, self._stencils
        fields = zip(self._fields(source), self._fields(target), strict=True)
        for k, (now, mean) in enumerate(fields):
            radius = float(self._radii[k])
            if not (stencils.formulas.stencils.operators[k] and radius * span > 0):
                if mean is not now:
                    mean[...] = now
                continue
            numbers = {SHARE: shares[k], "t": time, LATER: time + span}
            plain, adding = (self._sweep(k, adds, numbers) for adds in (False, True))
            before, old_mean, spare = now, now, self._fields(stencils.spare)
            coefficients = chebyshev(task, span * radius / 2)
            for n, weights in enumerate(_mean_weights(coefficients)):
                way = 2 * n * n / (radius * span)
                stencils.dirichlet[k].set(time, shares[k], time + span, way)
                stencils.ghosts.fill(now, stencils.dirichlet[k : k + 1])
                self._clock.charge("transposes")
                # From the third on, a term takes the place of the last but one.
                following = spare[n % 2]
                recurrence = (1.0, 4 / radius, way) if n else (0.0, 2 / radius, way)
                if weights:
                    adding.weights[:] = *recurrence, *weights
                    adding(stencils.statics, following, now, before, mean, old_mean)
                    old_mean = mean
                else:
                    plain.weights[:] = recurrence
                    plain(stencils.statics, following, now, before)
                before, now = now, following
                self._clock.charge("transforms")

    def _sweep(self, component: int, adds: bool, numbers: dict[str, float]) -> Sweep:
        if (component, adds) not in self._sweeps:
            work = self._stencils.formulas.chebyshev_term(component, adds)
            self._sweeps[component, adds] = self._stencils.compiled(work)
        self._sweeps[component, adds].tables.set(numbers)
        return self._sweeps[component, adds]

    def _fields(self, array: Array) -> list[Array]:
        """Each component as a lasting view: sweeps and ghosts know an array by its identity."""
        if id(array) not in self._apart:
            self._apart[id(array)] = array, [array[k : k + 1] for k in range(len(array))]
        return self._apart[id(array)][1]


def _mean_weights(coefficients: Array) -> Iterator[tuple[float, ...]]:
    """For each term from T_1 on: nothing, or how the sweep that makes it adds to the mean.

    That is Σ c_k T_k / Σ c_k over the terms so far. The weights are the shares in it of all the
    terms that are added now, of the newest, and of the last but one before it.
    """
    c, total, added = coefficients.tolist(), 0.0, 0
    for k in range(1, len(c)):
        if k + 1 - added < _TERMS_AT_ONCE and k + 1 < len(c):
            yield ()
            continue
        new = sum(c[added : k + 1])
        total += new
        yield new / total, c[k] / total, (c[k - 2] if k - 2 >= added else 0.0) / total
        added = k + 1
