"""What a run derives before it starts, and what it derives that from."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sifrk_mpi.core.arrays import Range
from sifrk_mpi.formula.tree import Node
from sifrk_mpi.model.equations import Function
from sifrk_mpi.model.potential import Density


@dataclass(frozen=True)
class Extent:
    """What the bounds are derived from: how far the initial data reach."""

    ranges: tuple[Range, ...]
    """Of each component."""
    radii: Mapping[str, float] = field(default_factory=dict)
    """For each family, the largest Euclidean norm of its members in one cell."""


@dataclass(frozen=True)
class Limits:
    """Of one component."""

    bounds: Range
    kappa: float
    centre: float
    """The value that is stabilised about: the schemes advance v = u - centre."""
    invariant: bool = True
    """If not, `bounds` are only a working range, which the solution may leave."""


class Unproved(Exception):
    """Says why no invariant region was found."""


@dataclass(frozen=True)
class Region:
    """What a proof or an estimate has found. The lists have an entry for each component."""

    bounds: list[Range]
    kappas: list[float]
    rate: float
    forward_step: float = 0.0
    backward_step: float = 0.0
    unmet: str | None = None
    weak_kappa: str | None = None
    """These five are those of `Stabilization`."""
    invariant: bool = True
    """If not, the bounds are a working range."""
    balls: frozenset[str] = frozenset()
    """The families whose members stay in a ball."""


@dataclass(frozen=True)
class Stabilization:
    limits: tuple[Limits, ...]
    reactions: tuple[Node | Function, ...]
    """Each component's reaction, as an engine is to evaluate it."""
    potential: Density | None
    """The energy's density, if there is an energy."""
    claim: str
    """What a proof would keep, such as "u in [-1, 1]"."""
    rate: float
    """How fast the reactions act: max |f′|, or an estimate of it."""
    forward_step: float
    """The longest ω for which u + ω f(u) keeps the bounds."""
    backward_step: float
    """The same for u - ω f(u); 0 if there is none."""
    unmet: str | None
    """The first hypothesis that fails whatever the scheme."""
    weak_kappa: str | None
    """Why κ is too small for the proofs that use it."""
    unequal_walls: bool
    transport: float = 0.0
    """The rate of a velocity and a variable diffusivity, where a proof has certified one."""
    warnings: tuple[str, ...] = ()

    def obstacle(self, exact_for_constants: bool) -> str | None:
        """Why no proof of the bound covers this equation and its data; None if one does."""
        if self.unmet or self.weak_kappa:
            return self.unmet or self.weak_kappa
        if self.unequal_walls and not exact_for_constants:
            return (
                "the Dirichlet walls have unequal values, for which only etd1 and etdrk2 "
                "are proved to keep the bound"
            )
        return None
