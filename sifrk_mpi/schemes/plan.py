"""One time step as an engine sees it: sums of arrays, each times a function of L, stage by stage.

An engine keeps registers, and register 0 holds vⁿ = uⁿ - centre. A stage forms all its sums from
their old contents and from NONLINEAR: what the pointwise operation made of the previous stage's
value (for the first stage, of vⁿ). That operation is N = κv + f, or else the stage's `flow`.

The last stage's value is vⁿ⁺¹, which it also stores in register 0. A plan with an error estimate
never writes register 0: its last stage stores vⁿ⁺¹ in register 1, and its value is the estimate.

Only numbers depend on the step and on κ: weights, spans, substeps, the shift and κ itself.
"""

from dataclasses import dataclass, replace

NONLINEAR = -1


@dataclass(frozen=True)
class Term:
    """weight × φ_phi(span × (λ - shift)) × source, with φ_0 = exp and λ the symbol of L.

    For a conserved field the argument of φ, and NONLINEAR, are multiplied by the symbol of G.
    """

    source: int  # a register, or NONLINEAR
    weight: float
    span: float  # a time
    phi: int = 0


@dataclass(frozen=True)
class Flow:
    """Follows u_t = f for the time `span`, in equal steps of the three-stage SSP method."""

    span: float
    substeps: int


@dataclass(frozen=True)
class Stage:
    """The stage's value, and the sums it leaves in registers for later stages."""

    value: tuple[Term, ...]
    stores: tuple[tuple[int, tuple[Term, ...]], ...]
    abscissa: float  # f is taken, or the flow begins, at the time tⁿ + abscissa × step
    flow: Flow | None = None


@dataclass(frozen=True)
class StepPlan:
    stages: tuple[Stage, ...]
    shift: float
    registers: int
    kappa: float

    @property
    def splits(self) -> bool:
        """Whether the pointwise operation is the flow. Then the first stage needs no N of vⁿ."""
        return self.stages[0].flow is not None

    @property
    def applications(self) -> int:
        """Of the integrating factor. A splitting's last stage merges with the next step's first."""
        return len(self.stages) - self.splits


def merged(last: Stage, first: Stage) -> Stage:
    """A splitting's first stage, made straight from what the step before put its last stage off.

    Both are one exponential, so a step that nobody looks at applies the integrating factor once.
    """
    (before,), (after,) = last.value, first.value
    return replace(first, value=(replace(before, span=before.span + after.span),))
