"""What a solver tells of its settings and its progress, without any work."""

from typing import Any

from sifrk_mpi.model.equations import Equations
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.stepping.options import Options
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.stepping.solution import Solution
from sifrk_mpi.stepping.timeline import Progress


class Status:
    """The part of `Solver` that can still be read once it is closed."""

    problem: Equations
    options: Options
    setup: Setup
    _progress: Progress
    _run: Solution
    _last_kappas: tuple[float, ...]

    @property
    def time(self) -> float:
        return self._progress.timeline.time

    @property
    def step_count(self) -> int:
        return self._progress.step_count

    @property
    def stage_evaluations(self) -> int:
        return self._progress.stage_evaluations

    @property
    def rejected_steps(self) -> int:
        return self._progress.rejected_steps

    @property
    def scheme(self) -> Scheme:
        return self.options.scheme

    @property
    def method(self) -> str:
        return self.setup.method.name

    @property
    def bounds(self) -> Any:
        """(lower, upper); of a system, that of each field by its name."""
        return self.problem.view.shown(self.setup.bounds_by_field(self.problem))

    @property
    def kappa(self) -> Any:
        """The κ of the next step; of a system, that of each field by its name."""
        return self.problem.view.shown(self.kappa_by_field)

    @property
    def kappa_by_field(self) -> dict[str, float]:
        kappas = self._run.stepper.kappas if "_run" in vars(self) else self._last_kappas
        return {name: max(kappas[k] for k in own) for name, own in self.problem.fields.items()}

    @property
    def bound_guaranteed(self) -> bool:
        return self.setup.guarantee.holds

    @property
    def bound_reason(self) -> str:
        return self.setup.guarantee.reason

    @property
    def step_limit(self) -> float | None:
        return self.setup.guarantee.step_limit

    @property
    def warnings(self) -> list[str]:
        return self.setup.warnings
