"""One component in spectral space: its registers, and the routines that carry out its stages."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.engine.fourier.combine import Recipe, combine, pin_mean, split
from sifrk_mpi.engine.fourier.modes import Modes
from sifrk_mpi.engine.memory import aligned
from sifrk_mpi.jit import Given, Reduction, Routine, bind
from sifrk_mpi.model.equations import Component
from sifrk_mpi.schemes.plan import NONLINEAR, Stage

# Whether a stage's value is u, or an error estimate, or not needed; or whether it loads u, not N.
Role = Literal["value", "error", "store", "load"]
# A routine, and the arrays from which it takes a stage's numbers and exponentials.
_Bound = tuple[Routine, NDArray[Any], NDArray[Any]]


class Order(NamedTuple):
    """A stage for one component, and how it is meant."""

    stage: Stage
    shift: float = 0.0
    lifts: float = 1.0
    """How many lifts the points gave back with N: they worked on u, and registers hold u - lift."""
    role: Role = "value"
    measure: bool = False


def needs_points(role: Role) -> bool:
    return role in ("value", "error")


class Spectrum:
    """The registers hold v = u - centre - lift, where the lift is the harmonic field that takes
    unequal Dirichlet values on the walls, if there are any.

    sweep(visits, reads, writes) makes the routine (start, stop) that visits those columns' lines.
    """

    def __init__(
        self,
        component: Component,
        modes: Modes,
        registers: int,
        sweep: Callable[[Sequence[Routine], bool, bool], Routine],
    ) -> None:
        self._component, self._modes, self._sweep = component, modes, sweep
        self.registers = [modes.zeros() for _ in range(registers)]
        self._lift = [modes.zeros()] if component.wall_forcing else []
        self._lift_energy = 0.0
        self._eigenvalues = modes.tables(component.operator)
        self._mobility = modes.tables(component.mobility) if component.mobility else []
        factors = component.operator.additive and not component.mobility
        self._parts = modes.parts(component.operator) if factors else np.zeros(0)
        self._pins_mean, self._mean = component.conserve_mass and modes.holds_mean, 0.0
        self._energy = np.zeros(Reduction.LANES)
        self._routines: dict[tuple[Recipe, Role], _Bound] = {}
        self._ready: dict[Routine, Order] = {}  # whose numbers each routine has at present

    def routine(self, order: Order) -> Routine:
        """Carries out the order, until the next is asked for. A new step size binds nothing."""
        if order.measure:
            self._energy.fill(0)
        for routine, known in self._ready.items():
            if known == order:
                return routine
        return self._prepare(order)

    def gradient_energy(self) -> float:
        """This rank's part, after an order to measure."""
        u_lu = float(self._energy.sum()) * self._volume_per_square
        return (self._lift_energy - u_lu / 2) * self._component.energy_weight

    def make_lift(self) -> None:
        """Solves L g + b = 0 for the b in register 0. The energies of v and g add up to u's."""
        modes, component = self._modes, self._component
        for lift in self._lift:
            lift[...], g_lg = self.registers[0], 0.0
            for g, eigenvalues, weights in modes.beside_eigenvalues(lift, component.operator):
                # Without diffusion towards the walls, both b and some eigenvalues vanish.
                g /= np.where(eigenvalues, -eigenvalues, np.inf)
                g_lg += float(np.sum(weights * eigenvalues * g * g))
            self._lift_energy = g_lg / 2 * self._volume_per_square
            self._lift_energy += component.wall_energy * modes.holds_mean

    def note_mean(self) -> None:
        """Taking the mean off f changes only the constant mode, which then stays as it is now."""
        self._mean = float(self.registers[0][0, 0].real)
        self._ready.clear()

    @property
    def _volume_per_square(self) -> float:
        return 0.5 / self._modes.scale * self._component.grid.cell_volume

    def _prepare(self, order: Order) -> Routine:
        recipe, terms, spans = split(order.stage, order.measure)
        scale, is_value = self._modes.scale, order.role != "error"
        values = [order.shift, order.lifts / scale, is_value, self._mean * is_value, *spans]
        values += [t.weight * (scale if t.source == NONLINEAR else 1) for t in terms]
        key = recipe, order.role
        if key not in self._routines:
            self._routines[key] = self._bind(*key, len(values))
        routine, numbers, exponentials = self._routines[key]
        with np.errstate(over="ignore"):  # Falling abscissas may; the run then stops.
            numbers[...] = values
            rates = self._parts.copy()
            rates[: 2 * self._modes.shape[1]] -= order.shift  # in the tables of z alone
            exponentials[...] = np.exp(np.multiply.outer(spans, rates))
        self._ready[routine] = order
        return routine

    def _bind(self, recipe: Recipe, role: Role, count: int) -> _Bound:
        modes = self._modes
        numbers, line = np.zeros(count, modes.real), Given(modes.dtype)
        exponentials = aligned((len(recipe.orders), len(self._parts)), modes.real)
        visits = [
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
                parseval=modes.parseval,
                totals=self._energy,
                recipe=recipe,
                twins=modes.twins,
            )
        ]
        if self._pins_mean and needs_points(role):
            visits.append(bind(pin_mean, line=line, column=Given(), numbers=numbers))
        routine = self._sweep(visits, NONLINEAR in recipe.sources, needs_points(role))
        return routine, numbers, exponentials
