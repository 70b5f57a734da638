"""What a solver asks of a method of applying the integrating factor. Importing it starts no MPI."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.core.arrays import Array, Box, Reader
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.discretization import Form, Stencils, discretize, needs_series
from sifrk_mpi.model.equations import Component, features_of
from sifrk_mpi.model.grid import Grid
from sifrk_mpi.schemes.plan import StepPlan

if TYPE_CHECKING:
    from mpi4py import MPI

    from sifrk_mpi.engine.clock import Clock


@dataclass(frozen=True)
class Task:
    """All that a method's needs depend on."""

    components: tuple[Component, ...]
    plan: StepPlan
    """That of the usual step. Those of other steps differ from it in their numbers alone."""
    dtype: np.dtype[Any]
    kernel_tail: float | None = None
    monitors: tuple[Node, ...] = ()
    """Formulas whose largest value over the cells is measured with the sums."""
    gradient_density: Node | None = None
    """That of `Equations`."""
    seed: int = 0
    """Of the noise."""

    @property
    def grid(self) -> Grid:
        return self.components[0].grid

    @property
    def features(self) -> list[str]:
        series = [features.SERIES] if needs_series(self.components, self.form) else []
        return [*features_of(self.components), *self.plan.features, *series]

    @property
    def form(self) -> Form:
        if self.plan.explicit:
            return "explicit"
        return "etd" if features.PHI_FUNCTIONS in self.plan.features else "factor"

    def stencils(self, stabilization: Stabilization | None = None) -> Stencils:
        """Without a stabilization they have their shape, and not yet their numbers."""
        reactions = stabilization.reactions if stabilization else None
        centres = [each.centre for each in stabilization.limits] if stabilization else None
        has_energy = not stabilization or stabilization.potential is not None
        return discretize(
            self.components,
            self.form,
            reactions,
            centres,
            self.monitors,
            self.gradient_density,
            has_energy,
        )


@dataclass(frozen=True)
class Sums:
    """This rank's part of a history row. The arrays have an entry for each component."""

    min: Array
    max: Array
    mean: Array
    energy: float
    peaks: Array
    """The largest value of each of the task's `monitors`."""


@dataclass(frozen=True)
class Traffic:
    """What the busiest rank sends to other nodes."""

    messages: int
    """In one exchange: a transpose, or a trade of halos."""
    bytes: int
    """In one exchange."""
    exchanges: int
    """In one step."""


class Engine(Protocol):
    """Holds the state of all components, however it likes. Every call is collective.

    `plans` has one plan for each component. They differ in their numbers alone.
    """

    box: Box
    """This rank's cells."""
    clock: Clock

    def load(self, read: Sequence[Reader]) -> None:
        """Sets each component to what its reader gives, box by box."""

    def step(
        self, plans: Sequence[StepPlan], time: float, dt: float, measure: bool, number: int = 0
    ) -> Sums | None:
        """Advances the state from `time` by `dt`. With `measure`, gives the new state's sums.

        The step's `number` keys its noise.
        """

    def attempt(self, plans: Sequence[StepPlan], time: float, dt: float) -> Array:
        """A step that waits for `accept`. Gives each component's largest error estimate here."""

    def accept(self, time: float, measure: bool) -> Sums | None:
        """Exchanges the state with the last attempt, at `time`. A second call takes that back."""

    def measure(self, time: float) -> Sums: ...

    def blocks(self) -> Iterator[Array]:
        """u in `box`, as [component, ...], in consecutive slabs along the box's first axis.

        An array may be reused for the next slab.
        """

    def edit(self, change: Callable[[Box, Array], None]) -> None:
        """Changes the state between steps: `change(box, u)` overwrites u[component, *box].

        It is called on pieces that cover `box` once, and must make no collective call.
        """

    def looks_finite(self) -> bool:
        """False on some rank, if the last step left a value that is not finite. Local and cheap."""

    def close(self) -> None: ...


class Method(Protocol):
    """A kind of engine, and what can be said of it without starting one."""

    name: str
    keeps_zeros: bool
    """Whether a cell far from all others that differ from the centre stays there exactly."""

    def refusal(self, task: Task) -> str | None:
        """Why it cannot serve the task, if that has a feature which it does not name."""

    def process_grid(self, task: Task, ranks: int, requested: Sequence[int] | None) -> list[int]:
        """The ranks along each axis that is split, in x, y, z order."""

    def memory(self, task: Task, process_grid: Sequence[int], ranks_per_node: int) -> int:
        """Bytes that the engine takes at most, on the fullest rank."""

    def traffic(self, task: Task, process_grid: Sequence[int], ranks_per_node: int) -> Traffic: ...

    def compute_seconds(self, task: Task, process_grid: Sequence[int]) -> float:
        """A step on the fullest rank without its messages, predicted for a typical core."""

    def start(
        self,
        task: Task,
        stabilization: Stabilization,
        comm: MPI.Intracomm,
        process_grid: Sequence[int],
    ) -> Engine: ...
