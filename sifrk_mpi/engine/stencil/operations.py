"""The stencil work of one solver on a rank's block: N, the flow, and the sums of a history row.

Arrays are v = u - centre, as [component, *cells], made by `zeros_with_ghosts`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.contract import Sums, Task
from sifrk_mpi.engine.stencil.formulas import Formulas, Work
from sifrk_mpi.engine.stencil.ghosts import Dirichlet, Ghosts
from sifrk_mpi.engine.stencil.storage import zeros_with_ghosts
from sifrk_mpi.engine.stencil.sweep import Sweep
from sifrk_mpi.model.discretization import SHARE, STEP
from sifrk_mpi.schemes.plan import Flow


class StencilOperations:
    """Every call that reads ghosts fills them first, and is collective."""

    def __init__(
        self, task: Task, formulas: Formulas, comm: MPI.Intracomm, box: Box, clock: Clock
    ) -> None:
        self._task, self.formulas, self._box, self._clock = task, formulas, box, clock
        depth, static_count = formulas.depth, len(formulas.stencils.statics)
        count = max(len(task.components), static_count)
        self.ghosts = Ghosts(comm, task.grid, box, depth, count, task.dtype)
        self.dirichlet = [
            Dirichlet(component, centre, box, depth, task.dtype)
            for component, centre in zip(task.components, formulas.centres, strict=True)
        ]
        self.statics = self.zeros(static_count)
        self._numbers = {"t": 0.0, STEP: 1.0, SHARE: 1.0}
        self._step = 0
        self._sums: dict[int, Sweep] = {}

    def zeros(self, count: int) -> Array:
        shape = box_shape(self._box)
        return zeros_with_ghosts(count, shape, self.formulas.depth, self._task.dtype)

    @cached_property
    def spare(self) -> Array:
        """Holds nothing between two calls."""
        return self.zeros(self.formulas.spare_fields)

    def compiled(self, work: Work) -> Sweep:
        return Sweep(self._task.grid, self._box, self.formulas.depth, self._task.dtype, work)

    def load(self, v: Array) -> None:
        """Works out the static fields from a new state."""
        if len(self.statics):
            self._loading(v, self.statics)
            self.ghosts.fill(self.statics)

    def begin_step(self, number: int, dt: float) -> None:
        self._step, self._numbers[STEP] = number, dt

    def prepare(self, v: Array, time: float) -> None:
        """Fills the ghosts of v, for an evaluation at that time."""
        self._clock.charge("pointwise")
        self._numbers["t"] = time
        for each in self.dirichlet:
            each.set(time)
        self.ghosts.fill(v, self.dirichlet)
        self._clock.charge("transposes")

    def add_rates(
        self, target: Array, sources: Sequence[Array], weights: Array, planes: range | None = None
    ) -> None:
        """target = w_0 f(v) + w_1 v + Σ w_(1 + j) sources[j], where v is the prepared sources[0].

        `weights` is [term, component]. The target may be any of the sources.
        """
        if len(sources) not in self._sums:
            self._sums[len(sources)] = self.compiled(self.formulas.sum_with_rates(len(sources) - 1))
        sweep = self._ready(self._sums[len(sources)])
        sweep.weights[:] = weights.ravel()
        sweep(self.statics, target, *sources, planes=planes)
        self._clock.charge("pointwise")

    def flow(self, v: Array, time: float, flow: Flow) -> None:
        """Each stage of `Flow.TABLEAU` is u + a (y - u) + b h f(y), from the stage y before it."""
        h, rows, sweep = flow.span / flow.substeps, Flow.TABLEAU.a, self._stage
        stages = [
            (float(row[0] / before[0]) if before else 0.0, float(row[-1]) * h, float(abscissa) * h)
            for before, row, abscissa in zip([(), *rows], rows, Flow.TABLEAU.c, strict=False)
        ]
        arrays = [v, *[self.spare] * (len(rows) - 1), v]
        for n in range(flow.substeps):
            for (a, bh, later), y, target in zip(stages, arrays, arrays[1:], strict=False):
                self.prepare(y, time + n * h + later)
                sweep.weights[:] = a, bh
                self._ready(sweep)(self.statics, target, y, v)
        self._clock.charge("pointwise")

    def measure(self, v: Array, time: float) -> dict[str, float]:
        """For `completed`."""
        if not self.formulas.measures:
            return {}
        self.prepare(v, time)
        self._ready(self._measuring)(self.statics, v)
        self._clock.charge("reductions")
        return self._measuring.take_totals()

    def completed(self, sums: Sums, totals: Mapping[str, float]) -> Sums:
        """The pointwise sums, with the gradient energy and the monitors that stencils measure."""
        peaks = [total for name, total in totals.items() if name != "energy"]
        energy = sums.energy + totals.get("energy", 0.0) * self._task.grid.cell_volume
        return replace(sums, energy=energy, peaks=np.array(peaks) if peaks else sums.peaks)

    def close(self) -> None:
        self.ghosts.close()

    def _ready(self, sweep: Sweep) -> Sweep:
        sweep.tables.set(self._numbers)
        sweep.tables.draw(self._task.seed, self._step)
        return sweep

    @cached_property
    def _loading(self) -> Sweep:
        return self.compiled(self.formulas.statics())

    @cached_property
    def _stage(self) -> Sweep:
        return self.compiled(self.formulas.stage_of_flow())

    @cached_property
    def _measuring(self) -> Sweep:
        return self.compiled(self.formulas.measurement())
