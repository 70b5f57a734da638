"""Whether a proof of the bound covers a run, and which steps keep it so."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sifrk_mpi.core import features
from sifrk_mpi.model.bounds.stabilization import Stabilization
from sifrk_mpi.model.discretization import needs_series
from sifrk_mpi.model.equations import Component, features_of
from sifrk_mpi.stepping.options import Options

_ROUNDING = 1e-12
_DATA_MEET = "and initial data meet the proof's conditions"
_MOST_WASTE = 4  # A proof may ask for this many times the substeps that accuracy does.


@dataclass(frozen=True)
class Guarantee:
    holds: bool
    reason: str
    step_limit: float | None = None
    """The longest step that a proof covers, if there is such a limit."""

    @property
    def longest_step(self) -> float:
        return self.step_limit if self.holds and self.step_limit else math.inf


def flow_substep(stabilization: Stabilization, options: Options) -> float:
    """The longest step within a flow: an accurate one, cut for the proof if that costs little."""
    rate = stabilization.rate + stabilization.transport
    accurate = 1 / rate if rate else math.inf
    provable = stabilization.forward_step
    usual = min(accurate, (options.tolerance is None and options.step) or math.inf)
    affordable = stabilization.unmet is None and provable * _MOST_WASTE >= usual
    return min(accurate, provable) if affordable else accurate


def longest_split_step(stabilization: Stabilization) -> float:
    """Up to which a splitting's substeps are cut for the proof."""
    affordable = _MOST_WASTE * stabilization.forward_step
    return (
        affordable if affordable * (stabilization.rate + stabilization.transport) < 1 else math.inf
    )


def bound_guarantee(
    components: Sequence[Component],
    stabilization: Stabilization,
    options: Options,
    kappas: Sequence[float],
) -> Guarantee:
    scheme, found = options.scheme, _proved(components, stabilization, options, kappas)
    if not found.holds:
        return found
    if feature := features.unserved(features_of(components), scheme.covers):
        return Guarantee(
            False, f"the proof for {scheme.name} does not cover {feature}; that for strang does"
        )
    tail = options.kernel_tail or 0.0
    if needs_series(components, scheme.form) and tail > np.finfo(options.dtype).eps:
        cause = "the series for exp(θL) is cut at solver.kernel_tail, so each application keeps "
        cause += stabilization.claim
        return Guarantee(False, f"{cause} only to within {tail:g} of its size", found.step_limit)
    return found


def _proved(
    components: Sequence[Component],
    stabilization: Stabilization,
    options: Options,
    kappas: Sequence[float],
) -> Guarantee:
    """Three proofs may serve: that of a splitting, that with κ, and that of short steps without."""
    scheme, unmet = options.scheme, stabilization.unmet
    proved = f"{scheme.name} is proved to keep {stabilization.claim}"
    if scheme.splits:
        if unmet:
            return Guarantee(False, unmet)
        if flow_substep(stabilization, options) > stabilization.forward_step:
            cause = "a proof would need far shorter substeps of the reaction than accuracy does"
            return Guarantee(False, cause)
        return Guarantee(True, f"{proved} at any step size, and this equation {_DATA_MEET}")

    met = f"and this equation, κ {_DATA_MEET}"
    obstacle = stabilization.obstacle(scheme.exact_for_constants)
    if scheme.verdict.proved and scheme.stabilized and obstacle is None:
        return Guarantee(True, f"{proved} at any step size, {met}")

    if any(kappas) or any(each.conserve_mass for each in components) or not scheme.step_limits:
        if obstacle and scheme.verdict.proved:
            return Guarantee(False, obstacle)
        # With a hypothesis unmet, another scheme would not bring the guarantee either.
        return Guarantee(False, unmet or f"no proof covers {scheme.name}: {scheme.verdict.reason}")
    if unmet:
        return Guarantee(False, unmet)

    limit = scheme.step_limits.longest(stabilization.forward_step, stabilization.backward_step)
    if not limit:
        cause = "needs u - ωf(u) to keep the bounds for some ω > 0, as when f is 0 at both"
        return Guarantee(False, f"the proof for {scheme.name} {cause}; strang needs no such thing")
    proved += f" at steps up to {limit:.6g}" if limit < math.inf else " at any step size"
    if options.tolerance is None and options.step and options.step > limit * (1 + _ROUNDING):
        return Guarantee(False, f"{proved}, but the step is {options.step:g}", limit)
    return Guarantee(True, f"{proved}, {met}", limit if limit < math.inf else None)
