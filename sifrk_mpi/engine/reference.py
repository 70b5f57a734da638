"""The engine in its plainest form: NumPy on one rank, with a dense transform along each axis.

It shares no transform and no kernel with the fast engines, which are tested against it. It compiles
nothing, so it is also the quickest to start on a very small grid.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.core.arrays import Array, Box, Reader
from sifrk_mpi.engine.clock import Clock
from sifrk_mpi.engine.contract import Engine, Sums, Task, Traffic
from sifrk_mpi.engine.pointwise.arrays import ArrayOperations
from sifrk_mpi.formula.tree import Node, together
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.schemes.plan import NONLINEAR, Flow, StepPlan, Term

_SERVES = features.BOX | features.POINTWISE | features.SPECTRAL_SPACE
# A rough cost: NumPy's calls in a stage, and for each cell its sums and its share of a transform.
_STAGE_CALLS, _CALL_SECONDS, _STAGE_NS, _MODE_NS, _ARRAYS = 60, 1.5e-6, 30, 0.15, 28
_SERIES_TERMS = 16  # of φ_k(z) = Σ zⁿ/(n + k)! for |z| < ½


def phi(order: int, z: Array) -> Array:
    """φ_0 = exp z, and φ_(k+1) = (φ_k - 1/k!)/z."""
    with np.errstate(all="ignore"):
        values = np.exp(z)
        for k in range(order):
            values = (values - 1 / math.factorial(k)) / z
    if order and (near := np.abs(z) < 0.5).any():
        series = [1 / math.factorial(n + order) for n in reversed(range(_SERIES_TERMS))]
        values[near] = np.polyval(series, z[near])
    return np.asarray(values)


def axis_modes(n: int, walls: tuple[str, str]) -> tuple[Array, Array]:
    """Each mode's phase advance per cell, and the orthonormal modes as [mode, cell]."""
    k, x = np.arange(n), np.arange(n) + 0.5
    if walls[0] == "periodic":  # the Hartley transform, which is real
        phases = 2 * np.pi / n * (np.outer(k, k) % n)
        angles, modes = 2 * np.pi / n * np.minimum(k, n - k), np.cos(phases) + np.sin(phases)
    else:
        angles = np.pi / n * (k + walls.count("dirichlet") / 2)
        modes = (np.sin if walls[0] == "dirichlet" else np.cos)(np.outer(angles, x))
    return angles, modes / np.linalg.norm(modes, axis=1, keepdims=True)


class Reference:
    """Its method. A case cannot ask for it. It starts no MPI, and ignores the communicator."""

    name = "reference"
    keeps_zeros = False

    def refusal(self, task: Task) -> str | None:
        feature = features.unserved(task.features, _SERVES)
        return feature and f"the reference method cannot serve {feature}"

    def process_grid(self, task: Task, ranks: int, requested: Sequence[int] | None) -> list[int]:
        return [1]

    def memory(self, task: Task, process_grid: Sequence[int], ranks_per_node: int) -> int:
        points = task.grid.points
        return 8 * (_ARRAYS * len(task.components) * math.prod(points) + 4 * max(points) ** 2)

    def traffic(self, task: Task, process_grid: Sequence[int], ranks_per_node: int) -> Traffic:
        return Traffic(0, 0, 0)

    def compute_seconds(self, task: Task, process_grid: Sequence[int]) -> float:
        trees = together(
            each.reaction for each in task.components if isinstance(each.reaction, Node)
        )
        operations = len(trees.steps) * (3 if task.plan.splits else 1)
        cells, count = math.prod(task.grid.points), len(task.components)
        stage = (_STAGE_CALLS + operations) * _CALL_SECONDS
        stage += (
            cells * 1e-9 * (operations + count * (_STAGE_NS + _MODE_NS * sum(task.grid.points)))
        )
        return len(task.plan.stages) * stage

    def start(
        self, task: Task, stabilization: Stabilization, comm: object, process_grid: Sequence[int]
    ) -> Engine:
        return ReferenceEngine(task, stabilization)


class ReferenceEngine:
    """The state is the modes of u - centre - g, as [component, z, y, x], always in float64.

    The lift g solves L g + b = 0, where b is what unequal Dirichlet values add to L u.
    """

    def __init__(self, task: Task, stabilization: Stabilization) -> None:
        self._task, self._stabilization, self.clock = task, stabilization, Clock()
        grid, components = task.grid, task.components
        self.box = tuple(slice(0, n) for n in grid.shape)
        self._at, self._pointwise = grid.coordinates(), ArrayOperations(components, stabilization)
        angles, self._modes = zip(*map(axis_modes, grid.points, grid.walls), strict=True)
        angles = np.ix_(*angles[::-1])[::-1]
        zero = np.zeros(grid.shape)
        self._eigenvalues = np.array([each.operator.symbol(angles) + zero for each in components])
        self._mobility = np.array(
            [
                zero - each.mobility.symbol(angles) if each.mobility else zero + 1
                for each in components
            ]
        )
        self._centres = self._by_component([limits.centre for limits in stabilization.limits])
        self._forcing = self._to_modes(
            np.array(
                [each.wall_forcing(self.box) if each.wall_forcing else zero for each in components]
            )
        )
        self._lift = self._forcing / np.where(self._eigenvalues, -self._eigenvalues, np.inf)
        self._state = self._attempted = np.zeros_like(self._lift)
        self._plans: Sequence[StepPlan] = ()
        self._factors: dict[tuple[float, int], Array] = {}

    def load(self, read: Sequence[Reader]) -> None:
        u = np.array([np.broadcast_to(each(self.box), self._task.grid.shape) for each in read])
        self._state = self._to_modes(u - self._centres) - self._lift

    def edit(self, change: Callable[[Box, Array], None]) -> None:
        u = self._at_points(self._state) + self._centres
        change(self.box, u)
        self.load([each.__getitem__ for each in u])

    def blocks(self) -> Iterator[Array]:
        yield (self._at_points(self._state) + self._centres).astype(self._task.dtype)

    def step(self, plans: Sequence[StepPlan], time: float, dt: float, measure: bool) -> Sums | None:
        self._state = self._stages(plans, time, dt)[1][0]
        return self.measure(time + dt) if measure else None

    def attempt(self, plans: Sequence[StepPlan], time: float, dt: float) -> Array:
        estimate, registers = self._stages(plans, time, dt)
        self._attempted = registers[1]
        return np.asarray(np.abs(self._to_cells(estimate)).reshape(len(estimate), -1).max(axis=1))

    def accept(self, time: float, measure: bool) -> Sums | None:
        self._state, self._attempted = self._attempted, self._state
        return self.measure(time) if measure else None

    def measure(self, time: float) -> Sums:
        task, modes, v = self._task, self._state + self._lift, self._at_points(self._state)
        u, volume = (v + self._centres).reshape(len(v), -1), task.grid.cell_volume
        # The gradient energy is -½ (v, L v) - (v, b) + a constant.
        parts = -(modes * (self._eigenvalues * modes / 2 + self._forcing)).reshape(len(v), -1)
        energy = volume * self._pointwise.potential(v, self._at, time)
        for each, part in zip(task.components, parts.sum(axis=1).tolist(), strict=True):
            energy += each.energy_weight * (volume * part + each.wall_energy)
        peaks = self._pointwise.peaks(task.monitors, v, self._at, time)
        return Sums(u.min(axis=1), u.max(axis=1), u.mean(axis=1), energy, peaks)

    def looks_finite(self) -> bool:
        return bool(np.isfinite(self._state).all())

    def close(self) -> None:
        self._factors.clear()

    def _stages(
        self, plans: Sequence[StepPlan], time: float, dt: float
    ) -> tuple[Array, dict[int, Array]]:
        """The last stage's value, and the registers after it."""
        if plans is not self._plans:
            self._plans, self._factors = plans, {}
        registers = {0: self._state}
        with np.errstate(all="ignore"):
            if not plans[0].splits:
                registers[NONLINEAR] = self._nonlinear(self._state, time, None)
            for n, stages in enumerate(zip(*(plan.stages for plan in plans), strict=True), 1):
                value = self._sum([stage.value for stage in stages], registers)
                registers |= {
                    register: self._sum([stage.stores[j][1] for stage in stages], registers)
                    for j, (register, _) in enumerate(stages[0].stores)
                }
                if n < len(plans[0].stages):
                    now = time + stages[0].abscissa * dt
                    registers[NONLINEAR] = self._nonlinear(value, now, stages[0].flow)
        return value, registers

    def _sum(self, sums: Sequence[Sequence[Term]], registers: dict[int, Array]) -> Array:
        """Σ weight × φ(span G (L - shift)) × source, from each component's terms."""
        total = np.zeros_like(self._state)
        for terms in zip(*sums, strict=True):
            key = span, order = terms[0].span, terms[0].phi
            if key not in self._factors:
                shifts = self._by_component([plan.shift for plan in self._plans])
                self._factors[key] = phi(
                    order, span * self._mobility * (self._eigenvalues - shifts)
                )
            weights = self._by_component([term.weight for term in terms])
            total += weights * self._factors[key] * registers[terms[0].source]
        return total

    def _nonlinear(self, state: Array, time: float, flow: Flow | None) -> Array:
        """The modes of G (κv + f), or else of the flow's result."""
        v = self._at_points(state)
        if flow:
            return self._to_modes(self._pointwise.flow(v, self._at, time, flow)) - self._lift
        f = self._pointwise.slope(v, self._at, time)
        for each, component in zip(f, self._task.components, strict=True):
            if component.conserve_mass:
                each -= each.mean()
        kappas = self._by_component([plan.kappa for plan in self._plans])
        return np.asarray(self._mobility * (self._to_modes(f) + kappas * state))

    def _at_points(self, state: Array) -> Array:
        """u - centre."""
        return self._to_cells(state + self._lift)

    def _to_modes(self, values: Array) -> Array:
        return _along_axes(self._modes, values)

    def _to_cells(self, modes: Array) -> Array:
        return _along_axes([each.T for each in self._modes], modes)

    def _by_component(self, numbers: Sequence[float]) -> Array:
        return np.reshape(numbers, (-1, *[1] * self._task.grid.ndim))


def _along_axes(matrices: Sequence[Array], values: Array) -> Array:
    """Applies a matrix along each of x, y and z."""
    shape, inner = values.shape, len(matrices[0])
    values = values.reshape(-1, inner) @ matrices[0].T
    for matrix in matrices[1:]:
        values = matrix @ values.reshape(-1, len(matrix), inner)
        inner *= len(matrix)
    return values.reshape(shape)
