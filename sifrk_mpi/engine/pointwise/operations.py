"""The pointwise work of one solver, as routines that an engine calls on its lines."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from sifrk_mpi.core.arrays import Array, Box
from sifrk_mpi.engine.contract import Sums, Task
from sifrk_mpi.engine.memory import CACHE_LINE
from sifrk_mpi.engine.pointwise import kernels
from sifrk_mpi.engine.pointwise.arrays import ArrayOperations
from sifrk_mpi.engine.pointwise.profiles import Profiles
from sifrk_mpi.formula.tree import Node, build
from sifrk_mpi.jit import Given, Reduction, Routine, bind
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.potential import PiecewisePolynomial
from sifrk_mpi.schemes.plan import Flow

_FEW_SUBSTEPS = 8  # Up to here, looking for a settled line costs more than it saves.


@dataclass(frozen=True, eq=False)
class Lines:
    """How an engine hands over its points: a routine is called with (line's address, its index).

    A line holds `length` cells along x of one row of the grid, or of two rows in alternation. Its
    components lie `pitch` reals apart.
    """

    length: int
    pitch: int
    cells: Array
    """int64 [index, row, 3]: the x, y, z index of each row's first cell. It may be rewritten
    between calls, and matters only if `Pointwise.uses_cells`."""
    weights: Array
    """[index, row]: how much of a row counts in the sums."""


def first_cells(box: Box) -> Array:
    """[row, 3] for `Lines.cells`: the box's rows, in the order in which an array holds them."""
    starts = np.meshgrid(*(np.r_[part] for part in box[:-1]), [box[-1].start], indexing="ij")
    cells = np.zeros((starts[0].size, 3), np.int64)
    cells[:, : len(box)] = np.transpose([each.ravel() for each in starts[::-1]])
    return cells


class Pointwise:
    """Works on v = u - centre. Call `prepare` before each sweep.

    Where `is_compiled`, an engine calls the `measurement` and the `operation` on each line.
    Otherwise it gives whole boxes to `on_arrays`.
    """

    def __init__(self, task: Task, stabilization: Stabilization) -> None:
        self._task, real, count = task, task.dtype, len(task.components)
        self._arrays = ArrayOperations(task.components, stabilization)
        self._profiles = Profiles(task.grid, real)
        self._reactions = self._typed_reactions(stabilization)
        self._potential, self._table = self._typed_potential(stabilization)
        self._monitors = self._profiles.taken_from(task.monitors)
        self._compiles_energy = (self._potential is None) == (stabilization.potential is None)
        self.uses_cells = bool(self._profiles.places)
        self.centres = np.array([limits.centre for limits in stabilization.limits])
        self._centres, self._kappas = self.centres.astype(real), np.zeros(count, real)
        self._substep, self._sweep = np.zeros(1, real), np.zeros(4, np.int64)
        self._no_points = np.array([start for _, start in kernels.TOTALS] * count + [0.0])
        self._totals = np.repeat(self._no_points[:, np.newaxis], Reduction.LANES, axis=1)
        self._peaks = np.full((len(task.monitors), Reduction.LANES), -np.inf)
        self._routines: dict[tuple[Lines, str], Routine] = {}
        self._in_domain = task.components[0].in_domain
        self._time = 0.0
        self._flow: Flow | None = None
        self._tabulate_profiles([0.0])

    def is_compiled(self, measure: bool) -> bool:
        return bool(self._reactions) and (self._compiles_energy or not measure)

    def prepare(self, time: float, kappas: Sequence[float] = (), flow: Flow | None = None) -> None:
        """The next operation is N at `time`, or else the `flow` from then on."""
        self._time, self._flow = time, flow
        self._kappas[...] = kappas or 0
        if flow:
            self._substep[0], self._sweep[kernels.SUBSTEPS] = (
                flow.span / flow.substeps,
                flow.substeps,
            )
        if self._profiles.vary_in_time and self._reactions:
            shares = np.linspace(0, flow.span, 2 * flow.substeps + 1) if flow else np.zeros(1)
            self._tabulate_profiles(time + shares)

    def operation(self, lines: Lines) -> Routine:
        """Replaces v by N, or by its flow. The same few routines come back at every step."""
        if not self._flow:
            return self._routine(lines, "react", kernels.react, kappas=self._kappas)
        settles = self._flow.substeps > _FEW_SUBSTEPS and not self._profiles.vary_in_time
        name = "settle" if settles else "flow"
        return self._routine(lines, name, kernels.flow, substep=self._substep, settles=settles)

    def measurement(self, lines: Lines) -> Routine:
        """Adds v to the sums."""
        tables = {"weights": lines.weights, "table": self._table, "totals": self._totals}
        return self._routine(lines, "measure", kernels.measure, peaks=self._peaks, **tables)

    def on_arrays(self, v: Array, box: Box, measure: bool, operate: bool) -> None:
        """As those routines, in place on v[component, *box]."""
        at, time = self._task.grid.coordinates(box), self._time
        if measure:
            self._measure_arrays(v, at)
        if operate and self._flow:
            v[...] = self._arrays.flow(v, at, time, self._flow)
        elif operate:
            v[...] = self._arrays.react(v, at, time, self._kappas.tolist())

    def edit(self, change: Callable[[Box, Array], None], box: Box, v: Array) -> None:
        """Lets `change` overwrite u = v + centre, given v[component, *box]."""
        centres = self._centres.reshape(-1, *[1] * len(box))
        if off_centre := centres.any():
            v += centres
        change(box, v)
        if off_centre:
            v -= centres

    def take_sums(self, cells: int, all_cells: int, gradient_energy: float) -> Sums:
        """The sums of u since the last call, which measured so many of all ranks' cells."""
        grid, totals, centres = self._task.grid, self._totals, self.centres
        sums = Sums(
            min=totals[0:-1:3].min(axis=1) + centres,
            max=totals[1:-1:3].max(axis=1) + centres,
            mean=(totals[2:-1:3].sum(axis=1) + centres * cells) / all_cells,
            energy=float(totals[-1].sum()) * grid.cell_volume + gradient_energy,
            peaks=self._peaks.max(axis=1),
        )
        totals.T[...], self._peaks[...] = self._no_points, -np.inf
        return sums

    def _measure_arrays(self, v: Array, at: Sequence[Array]) -> None:
        if self._in_domain:
            inside = ~np.isnan(v[0])
            v, at = v[:, inside], [np.broadcast_to(each, inside.shape)[inside] for each in at]
            if not v.size:
                return
        totals, flat = self._totals[:, 0], v.reshape(len(v), -1)
        totals[0:-1:3] = np.minimum(totals[0:-1:3], flat.min(axis=1))
        totals[1:-1:3] = np.maximum(totals[1:-1:3], flat.max(axis=1))
        totals[2:-1:3] += flat.sum(axis=1, dtype=float)
        totals[-1] += self._arrays.potential(v, at, self._time)
        peaks = self._arrays.peaks(self._task.monitors, v, at, self._time)
        self._peaks[:, 0] = np.maximum(self._peaks[:, 0], peaks)

    def _routine(self, lines: Lines, name: str, kernel: Callable[..., None], **own: Any) -> Routine:
        if (lines, name) not in self._routines:
            names = tuple(component.name for component in self._task.components)
            off_centre = tuple(map(bool, self.centres))
            trees = self._reactions, self._potential, self._monitors, self._profiles.places
            self._routines[lines, name] = bind(
                kernel,
                line=[
                    Given(self._task.dtype),
                    Given(),
                    lines.length,
                    lines.pitch,
                    lines.cells,
                    self._centres,
                    self._sweep,
                ],
                formulas=kernels.Formulas(
                    names, off_centre, *trees, lines.cells.shape[1], self._in_domain
                ),
                **own,
            )
        return self._routines[lines, name]

    def _tabulate_profiles(self, times: Sequence[float] | Array) -> None:
        self._profile_table = table = self._profiles.table(times)
        self._sweep[kernels.TABLE] = table.ctypes.data
        self._sweep[kernels.TABLE_ROW] = table.shape[1] * (len(table) > 1)

    def _typed_reactions(self, stabilization: Stabilization) -> tuple[Node, ...]:
        """Each reaction with its source; nothing, if any of them is a Python function."""
        trees = []
        for f, component in zip(stabilization.reactions, self._task.components, strict=True):
            if not (isinstance(f, Node) and isinstance(component.source, Node | None)):
                return ()
            trees.append(build("+", f, component.source) if component.source else f)
        return self._profiles.taken_from(trees)

    def _typed_potential(
        self, stabilization: Stabilization
    ) -> tuple[Node | kernels.Tabulated | None, Array]:
        potential, reaction = stabilization.potential, stabilization.reactions[0]
        table = np.zeros(0, self._task.dtype)
        if isinstance(potential, Node):
            return self._profiles.taken_from([potential])[0], table
        if not (isinstance(potential, PiecewisePolynomial) and isinstance(reaction, Node)):
            return None, table
        terms, pieces = potential.coefficients.shape
        nodes, weights = leggauss(kernels.GAUSS_POINTS)
        ends = potential.lower, potential.upper, pieces / (potential.upper - potential.lower)
        rows = np.pad(potential.coefficients.T.ravel(), (0, CACHE_LINE))
        table = np.concatenate([ends, (nodes + 1) / 2, weights / 2, rows]).astype(table.dtype)
        return kernels.Tabulated(pieces, terms, reaction, self._task.components[0].name), table
