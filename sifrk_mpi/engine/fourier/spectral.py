"""The spectral sweep: for each line along z, transform N, form a stage's sums, transform back."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.contract import Task
from sifrk_mpi.engine.fourier.copy_kernels import copy_columns
from sifrk_mpi.engine.fourier.line_loop import LineLoop
from sifrk_mpi.engine.fourier.modes import Modes
from sifrk_mpi.engine.fourier.pencils import Pencils
from sifrk_mpi.engine.fourier.stage_kernel import StageForm, combine, decomposed, pin_mean
from sifrk_mpi.engine.fourier.transforms import AxisTransform
from sifrk_mpi.engine.fourier.transpose.base import Transpose
from sifrk_mpi.engine.memory import CACHE_LINE, aligned
from sifrk_mpi.jit import Code, Given, Pointer, Reduction, Routine, Value, bind, minimum
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.operators import Laplace
from sifrk_mpi.schemes.plan import NONLINEAR, Stage, StepPlan

_PANEL_LINES = 8  # cache lines of each row that are prefetched together

# What a stage's value is for: it is u, or an error estimate, which both go to the grid's points;
# or only the stage's stores matter; or the work array holds a new state in place of N.
Role = Literal["value", "error", "store", "load"]
# A routine, and the arrays from which it takes a stage's numbers and exponentials.
_Bound = tuple[Routine, NDArray[Any], NDArray[Any]]


class Instruction(NamedTuple):
    """A stage for one component, with all that its kernel needs to know."""

    stage: Stage
    shift: float = 0.0
    lift_weight: float = 1.0
    """The w of N - w g, which the stage's sums take in place of N. At the points N = κ(v + g) + f,
    so w = κ; for a flow's result or a new state, w = 1."""
    role: Role = "value"
    measure: bool = False
    damping: tuple[float, ...] = ()


def goes_to_points(role: Role) -> bool:
    return role in ("value", "error")


class Spectrum:
    """One component in spectral space: its registers, and the routines for its stages.

    The registers hold v = u - centre - g. The lift g is the steady solution for unequal Dirichlet
    values, L g + b = 0, and is 0 without them. So v is 0 on the boundary.

    loop(operations, reads, writes) makes the routine (start, stop) over those columns' lines.
    """

    def __init__(
        self,
        component: Component,
        modes: Modes,
        plan: StepPlan,
        loop: Callable[[Sequence[Routine], bool, bool], Routine],
    ) -> None:
        self._component, self._modes, self._loop = component, modes, loop
        self.registers = [modes.zeros() for _ in range(plan.registers)]
        self._powers, self._damping, self._laplacian = len(plan.damping), [], []
        if self._powers:
            grid = component.grid
            self._damping = [np.zeros(self._powers + 1, modes.real), modes.zeros()]
            self._damping[0][-1] = 1 / modes.scale
            self._laplacian = modes.tables(Laplace((1.0,) * grid.ndim, grid.spacing))
        self._lift = [modes.zeros()] if component.wall_forcing else []
        self._lift_energy = 0.0
        self._eigenvalues = modes.tables(component.operator)
        self._mobility = modes.tables(component.mobility) if component.mobility else []
        factors = component.operator.additive and not (component.mobility or plan.damping)
        self._parts = modes.parts(component.operator) if factors else np.zeros(0)
        self._pins_mean, self._mean = component.conserve_mass and modes.holds_mean, 0.0
        self._energy = np.zeros(Reduction.LANES)
        self._routines: dict[tuple[StageForm, Role], _Bound] = {}
        self._ready: dict[Routine, Instruction] = {}  # whose numbers each routine has at present

    def routine(self, instruction: Instruction) -> Routine:
        """Valid until the next call. A new step size only rewrites its numbers."""
        if instruction.measure:
            self._energy.fill(0)
        if instruction.damping:
            self._damping[0][:-1] = instruction.damping
        for routine, known in self._ready.items():
            if known == instruction:
                return routine
        return self._prepare(instruction)

    def gradient_energy(self) -> float:
        """This rank's part, after a stage that measured."""
        u_lu = float(self._energy.sum()) * self._volume_per_square
        return (self._lift_energy - u_lu / 2) * self._component.energy_weight

    def make_lift(self) -> None:
        """Solves L g + b = 0 for the b in register 0. The energies of v and g add up to u's."""
        modes, component = self._modes, self._component
        for lift in self._lift:
            lift[...], g_lg = self.registers[0], 0.0
            for g, eigenvalues, weights in modes.with_eigenvalues(lift, component.operator):
                # Without diffusion towards the walls, both b and some eigenvalues vanish.
                g /= np.where(eigenvalues, -eigenvalues, np.inf)
                g_lg += float(np.sum(weights * eigenvalues * g * g))
            self._lift_energy = g_lg / 2 * self._volume_per_square
            if modes.holds_mean:  # on one rank
                self._lift_energy += component.wall_energy

    def note_mean(self) -> None:
        """With conserve_mass, f - mean(f) has no constant mode: that keeps its present value."""
        self._mean = float(self.registers[0][0, 0].real)
        self._ready.clear()

    @property
    def _volume_per_square(self) -> float:
        """By Parseval, ∫ u² is this times the weighted sum of the squares of the modes."""
        return 0.5 / self._modes.scale * self._component.grid.cell_volume

    def _prepare(self, instruction: Instruction) -> Routine:
        stage, shift, lift_weight, role, measure, _ = instruction
        form, terms, spans = decomposed(stage, measure)
        # An error estimate is a difference of two states, so it has neither lift nor mean.
        scale, (lift, mean) = self._modes.scale, (0, 0) if role == "error" else (1, self._mean)
        values = [shift, lift_weight / scale, lift, mean, *spans]
        values += [t.weight * (scale if t.source == NONLINEAR else 1) for t in terms]
        key = form, role
        if key not in self._routines:
            self._routines[key] = self._bind(*key, len(values))
        routine, numbers, exponentials = self._routines[key]
        with np.errstate(over="ignore"):  # Negative spans can overflow; the run then stops.
            numbers[...] = values
            rates = self._parts.copy()
            rates[: 2 * self._modes.shape[1]] -= shift  # in the tables of z alone
            exponentials[...] = np.exp(np.multiply.outer(spans, rates))
        self._ready[routine] = instruction
        return routine

    def _bind(self, form: StageForm, role: Role, count: int) -> _Bound:
        modes = self._modes
        numbers, line = np.zeros(count, modes.real), Given(modes.dtype)
        exponentials = aligned((len(form.orders), len(self._parts)), modes.real)
        operations = [
            bind(
                combine,
                line=line,
                column=Given(),
                length=modes.shape[1],
                layout=modes.layout,
                registers=self.registers,
                lift=self._lift,
                numbers=numbers,
                eigenvalues=self._eigenvalues,
                mobility=[] if role == "load" else self._mobility,
                exponentials=[modes.by_axis(row) for row in exponentials if len(row)],
                damping=self._damping,
                laplacian=self._laplacian,
                parseval=modes.parseval,
                totals=self._energy,
                form=form,
                one_eigenvalue=modes.one_eigenvalue,
                powers=0 if role == "load" else self._powers,
                to_points=role == "value",
            )
        ]
        if self._pins_mean and goes_to_points(role):
            operations.append(bind(pin_mean, line=line, column=Given(), numbers=numbers))
        routine = self._loop(operations, NONLINEAR in form.sources, goes_to_points(role))
        return routine, numbers, exponentials


class SpectralSweep:
    """Holds each component's spectrum, and sweeps over this rank's columns of `work`."""

    def __init__(
        self,
        task: Task,
        axes: tuple[AxisTransform, AxisTransform, AxisTransform],
        pencils: Pencils,
        work: Transpose,
        clock: Clock,
    ) -> None:
        (z, _, x), dtype = axes, work.by_rows.dtype
        self._work, self._clock = work, clock
        self._loop = loop = LineLoop(z.length, dtype)
        buffer = loop.buffer()
        real = x.has_walls or z.has_walls
        there, back = (z.transform(dtype, forward, real) for forward in (True, False))

        def loop_over(rows: NDArray[Any]) -> Callable[[Sequence[Routine], bool, bool], Routine]:
            fetch, put = loop.copies(copy_columns, rows[None], n=z.length)
            prefetch = bind(_prefetch_panel, count=Given(), rows=rows, like=loop.lines, n=z.length)
            return lambda operations, reads, writes: loop.over(
                buffer,
                range(1),
                (fetch, there) if reads else None,
                operations,
                (back, put) if writes else None,
                prefetch,
            )

        modes = Modes(axes, pencils, work.columns, dtype)
        self.redundant_growth = max(map(modes.redundant_growth, task.components))
        self.spectra = [
            Spectrum(component, modes, task.plan, loop_over(rows))
            for component, rows in zip(task.components, work.addresses, strict=True)
        ]

    def run(self, instructions: Sequence[Instruction]) -> None:
        """Carries out a stage. Its value is then on its way to the points, if it goes there."""
        routines = list(map(Spectrum.routine, self.spectra, instructions))
        charge = self._clock.charge
        charge("pointwise")
        for columns in self._work.column_pieces(send=goes_to_points(instructions[0].role)):
            charge("transposes")
            for routine in routines:
                routine(columns.start, columns.stop)
            charge("transforms", self._loop.take_pointwise_share())
        charge("transposes")


def _prefetch_panel(code: Code, count: Value, rows: Pointer, like: Pointer, n: Value) -> None:
    """Some rows of the next panel of columns. Memory is slow to give one cache line of each row."""
    unit = CACHE_LINE // like.dtype.itemsize
    calls = 2 * _PANEL_LINES * unit
    panel, share = count // calls, (n + (calls - 1)) // calls
    first = (count - panel * calls) * share
    for row in code.range(first, minimum(first + share, n)):
        for line in range(_PANEL_LINES):
            like.moved_to(rows[row]).prefetch(((panel + 1) * _PANEL_LINES + line) * unit)
