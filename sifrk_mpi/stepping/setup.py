"""What can be said of a run before it starts, without MPI or the grid's memory."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from sifrk_mpi.core.arrays import Range
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.contract import Method
from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.model.bounds.rounding import Edges, check_float32
from sifrk_mpi.model.bounds.stabilization import Extent, Stabilization, stabilize
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.stepping.control import StepControl, step_control
from sifrk_mpi.stepping.guarantee import Guarantee, bound_guarantee, flow_substep
from sifrk_mpi.stepping.options import Options, checked_options


@dataclass(frozen=True)
class Setup:
    """A problem, how it is to be solved, and all that follows from these and the data's extent."""

    problem: Equations
    options: Options
    method: Method
    extent: Extent
    """That of the data at time 0, also after a resume."""
    edges: Edges
    stabilization: Stabilization
    guarantee: Guarantee
    control: StepControl
    warnings: list[str]
    drifts: bool = False
    """Whether `lasting` has found that rounding adds up."""

    def bounds_by_field(self, problem: Equations) -> dict[str, Range]:
        bounds = [limits.bounds for limits in self.stabilization.limits]
        return {
            name: (min(bounds[k][0] for k in places), max(bounds[k][1] for k in places))
            for name, places in problem.fields.items()
        }

    def kappa_by_field(self, problem: Equations) -> dict[str, float]:
        kappas = self.control.kappas
        return {name: max(kappas[k] for k in places) for name, places in problem.fields.items()}

    def warned(self, *warnings: str | None) -> "Setup":
        return replace(self, warnings=[*dict.fromkeys(filter(None, [*self.warnings, *warnings]))])

    def unguaranteed(self, reason: str) -> "Setup":
        if not self.guarantee.holds:
            return self
        return replace(self, guarantee=Guarantee(False, reason, self.guarantee.step_limit))

    def lasting(self, end: float) -> "Setup":
        """Without the guarantee, if the steps' rounding may break the bound by that time."""
        options, holds = self.options, self.guarantee.holds
        step = options.max_step if options.tolerance else options.step
        if self.drifts or not (step and end < math.inf):
            return self
        drift = self.edges.drift(self.stabilization, options.precision, step, end / step, holds)
        if not drift:
            return self
        setup = replace(self.unguaranteed(drift), drifts=True)
        return setup.warned(drift) if options.precision == "float32" else setup

    def changed(self, **changes: Any) -> "Setup | None":
        """The same problem under some other options; None if they cannot serve it."""
        try:
            given: dict[str, Any] = vars(self.options) | {"method": self.method.name} | changes
            options = checked_options(self.problem, **given)
        except InputError:
            return None
        method = METHODS[options.method]
        if method.refusal(options.task(self.problem)):
            return None
        return _derived(self.problem, options, method, self.extent, self.edges)


def prepare(
    problem: Equations,
    options: Options,
    method: Method,
    extent: Extent,
    end: float = math.inf,
    data_warnings: Sequence[str] = (),
) -> Setup:
    """Bounds, κ, the verdict on the bound, and the rules for the steps, of a run up to `end`."""
    edges = Edges(problem, stabilize(problem, extent, end), extent)
    if options.precision == "float32":
        check_float32(problem, edges.held)
    setup = _derived(problem, options, method, extent, edges).lasting(end)
    return setup.warned(*problem.warnings, *data_warnings, *edges.held.warnings)


def _derived(
    problem: Equations, options: Options, method: Method, extent: Extent, edges: Edges
) -> Setup:
    scheme, components = options.scheme, problem.components
    # The FFT needs the centre at the boundary value, and would keep no zeros anyway.
    stabilization = edges.held if scheme.stabilized else edges.centred(method.keeps_zeros)
    # A conserved field needs its κ, and then those that it is coupled to need theirs.
    uses_kappa = scheme.stabilized or any(each.mobility for each in components)
    kappas = tuple(limits.kappa if uses_kappa else 0.0 for limits in stabilization.limits)
    guarantee = bound_guarantee(components, stabilization, options, kappas)
    substep = flow_substep(stabilization, options)
    control = step_control(
        components, stabilization, options, kappas, substep, guarantee.longest_step
    )
    return Setup(problem, options, method, extent, edges, stabilization, guarantee, control, [])
