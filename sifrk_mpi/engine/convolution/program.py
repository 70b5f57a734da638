"""A plan's stages as a list of operations on numbered arrays, with few convolutions among them.

exp(θL) is costly here, and sums are cheap. So a stage either applies it to each of its sources, and
remembers the results for later stages, or nests each of its sums by Horner's rule:

    exp(aL) p + exp(bL) q = exp(bL) (exp((a - b)L) p + q),    a > b.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.schemes.plan import NONLINEAR, Stage, StepPlan, Term

LIFT = -2  # the array of the lift g, the steady solution for the Dirichlet values
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Operation:
    target: int
    sources: tuple[int, ...]


@dataclass(frozen=True)
class Sum(Operation):
    weights: Array
    """[source, component]"""


@dataclass(frozen=True)
class Diffuse(Operation):
    """exp(span L), with the Dirichlet values multiplied by `walls[component]`."""

    span: float
    walls: Array
    start: float
    """For how long its source has diffused in this step already."""


@dataclass(frozen=True)
class React(Operation):
    """N or the flow, as a stage asks for it. Its one source is its target."""

    stage: Stage


@dataclass(frozen=True)
class AddRates(Operation):
    """A sum of the sources and of f, where f reads the first source's neighbouring cells."""

    weights: Array
    """[term, component], for f and then for each source."""
    abscissa: float


@dataclass(frozen=True)
class Program:
    operations: list[Operation]
    value: int
    """The array of the last stage's value; or of its flow, if it has one."""
    registers: dict[int, int]
    arrays: int
    """How many it needs. Its input is array 0."""

    @property
    def spans(self) -> list[float]:
        return [each.span for each in self.operations if isinstance(each, Diffuse)]


def program(
    plans: Sequence[StepPlan], lifted: bool, estimate: bool = False, stencils: bool = False
) -> Program:
    """From each component's plan. With `estimate`, the last value is 0 on the walls.

    With `stencils`, N is no `React`, but part of an `AddRates`.
    """
    builder, stages = _Builder(plans, lifted), plans[0].stages
    places, first = {0: 0}, stages[0]  # the array of each register
    if any(t.source == NONLINEAR for _, terms in ((0, first.value), *first.stores) for t in terms):
        places[NONLINEAR] = builder.react(0, replace(first, abscissa=0.0))
    for number, stage in enumerate(stages):
        is_last = number == len(stages) - 1
        value, *stored = builder.sums([plan.stages[number] for plan in plans], places, is_last)
        places |= {register: each for (register, _), each in zip(stage.stores, stored, strict=True)}
        whole = builder.with_lift(value, float(not (is_last and estimate)))
        if is_last and stage.stores:
            state = stage.stores[0][0]
            places[state] = builder.with_lift(places[state], 1.0) if estimate else whole
        value = places[NONLINEAR] = (
            builder.react(whole, stage) if stage.flow or not is_last else whole
        )
    registers = {register: places[register] for register in (0, 1)} if estimate else {}
    operations = builder.operations
    if stencils and not plans[0].splits:
        operations = _with_rates_in_sums(operations, np.array([plan.kappa for plan in plans]))
    return _allocated(operations, value, registers)


def from_state(last: Stage) -> Stage:
    """A splitting's last stage, once the flow's result has taken the state's place."""
    (term,) = last.value
    return replace(last, value=(replace(term, source=0),), stores=())


@dataclass
class _HornerSum:
    """Σ exp(span L) Σ weights × array, as the pairs (array, weights) of each span."""

    parts: dict[float, list[tuple[int, Array]]] = field(default_factory=dict)

    def add(self, span: float, array: int, weights: Array) -> None:
        span = next((known for known in self.parts if _same(known, span)), span)
        self.parts.setdefault(span, []).append((array, weights))

    @property
    def convolutions(self) -> int:
        return sum(span > 0 for span in self.parts)


class _Builder:
    """Gives each result a new number, and tracks the w with which it is w g on the walls."""

    def __init__(self, plans: Sequence[StepPlan], lifted: bool) -> None:
        self.operations: list[Operation] = []
        self._ones, self._numbers = np.ones(len(plans)), count(1)
        self._shifts, self._kappas = np.transpose([(plan.shift, plan.kappa) for plan in plans])
        self._lifted = lifted
        self._walls = {0: self._ones, LIFT: self._ones}
        self._ages = {0: 0.0, LIFT: 0.0}
        self._diffused: dict[int, dict[float, int]] = {}

    def react(self, array: int, stage: Stage) -> int:
        target = next(self._numbers)
        self.operations.append(React(target, (array,), stage))
        self._walls[target] = self._ones if stage.flow else self._kappas
        self._ages[target] = self._ages[array]
        return target

    def with_lift(self, array: int, share: float) -> int:
        """array + (share - w) g. The schemes advance v - g, so their sums need not keep w = 1."""
        lacking = share - self._walls[array]
        if not (self._lifted and lacking.any()):
            return array
        return self._sum([(array, self._ones), (LIFT, lacking)])

    def sums(self, stages: Sequence[Stage], places: Mapping[int, int], is_last: bool) -> list[int]:
        """The arrays of a stage's value and stores, from that stage of each component."""
        rows = [(stage.value, *(terms for _, terms in stage.stores)) for stage in stages]
        sums = list(zip(*rows, strict=True))
        distinct = list(dict.fromkeys(sums))
        nests = [self._nest(each, places) for each in distinct]
        wanted = {(places[t.source], t.span) for each in distinct for t in each[0]}
        unknown = sorted(pair for pair in wanted if self._most_diffused(*pair)[1])
        # At equal counts, later stages may reuse diffused sources; nests have shorter kernels.
        if len(unknown) + is_last <= sum(nest.convolutions for nest in nests):
            for array, span in unknown:
                if (found := self._most_diffused(array, span))[1]:
                    self._diffused.setdefault(array, {})[span] = self._diffuse(*found)
            nests = [self._nest(each, places) for each in distinct]
        # All sums of a level come before its convolutions, so that one sweep forms them.
        while unfinished := [nest for nest in nests if nest.convolutions]:
            inner = [self._innermost(nest) for nest in unfinished]
            for nest, (span, array, weights) in zip(unfinished, inner, strict=True):
                rest = max(nest.parts, default=0.0)
                nest.add(rest, self._diffuse(array, span - rest), weights)
        arrays = [self._sum(nest.parts[0.0]) for nest in nests]
        return [arrays[distinct.index(each)] for each in sums]

    def _nest(self, terms: Sequence[Sequence[Term]], places: Mapping[int, int]) -> _HornerSum:
        nest = _HornerSum()
        for alike in zip(*terms, strict=True):
            weights = np.array([t.weight for t in alike]) * np.exp(-self._shifts * alike[0].span)
            array, span = self._most_diffused(places[alike[0].source], alike[0].span)
            nest.add(span, array, weights)
        return nest

    def _innermost(self, nest: _HornerSum) -> tuple[float, int, Array]:
        parts = nest.parts.pop(span := max(nest.parts))
        return (span, *parts[0]) if len(parts) == 1 else (span, self._sum(parts), self._ones)

    def _most_diffused(self, array: int, span: float) -> tuple[int, float]:
        """The known exp(sL) array with the largest s ≤ span, and span - s."""
        known = {0.0: array} | self._diffused.get(array, {})
        done = max(done for done in known if done < span or _same(done, span))
        return known[done], 0.0 if _same(done, span) else span - done

    def _diffuse(self, array: int, span: float) -> int:
        target, start = next(self._numbers), self._ages[array]
        self.operations.append(Diffuse(target, (array,), span, self._walls[array], start))
        self._ages[target] = start + span
        self._walls[target] = self._walls[array]
        return target

    def _sum(self, parts: Sequence[tuple[int, Array]]) -> int:
        arrays, weights = zip(*parts, strict=True)
        if len(parts) == 1 and (weights[0] == 1).all():
            return int(arrays[0])
        target = next(self._numbers)
        self.operations.append(Sum(target, arrays, np.array(weights)))
        self._ages[target] = self._ages[arrays[0]]
        walls = np.sum([w * self._walls[array] for array, w in parts], axis=0)
        self._walls[target] = np.where(abs(walls - walls.round()) < 4e-15, walls.round(), walls)
        return target


def _same(a: float, b: float) -> bool:
    return abs(a - b) <= _ROUNDING * a


def _with_rates_in_sums(operations: list[Operation], kappas: Array) -> list[Operation]:
    """N = κv + f is formed by the sum that reads it, if there is no other reader."""
    readers = Counter(source for each in operations for source in each.sources)
    in_sums = {source for each in operations if isinstance(each, Sum) for source in each.sources}
    waiting: dict[int, React] = {}
    fused = list[Operation]()

    def fuse(target: int, react: React, terms: dict[int, Array]) -> AddRates:
        (v,), w = react.sources, terms.pop(react.target)
        weights = np.array([w, w * kappas + terms.pop(v, 0), *terms.values()])
        return AddRates(target, (v, *terms), weights, react.stage.abscissa)

    def alone(react: React) -> AddRates:
        return fuse(react.target, react, {react.target: np.ones_like(kappas)})

    for each in operations:
        if isinstance(each, React):
            if readers[each.target] == 1 and each.target in in_sums:
                waiting[each.target] = each
            else:
                fused.append(alone(each))
        elif isinstance(each, Sum) and (own := [waiting[n] for n in each.sources if n in waiting]):
            terms = dict.fromkeys(each.sources, np.zeros_like(kappas))
            for source, weights in zip(each.sources, each.weights, strict=True):
                terms[source] = terms[source] + weights
            fused += [*map(alone, own[:-1]), fuse(each.target, own[-1], terms)]
        else:
            fused.append(each)
    return fused


def _allocated(operations: list[Operation], value: int, registers: dict[int, int]) -> Program:
    """A result takes the array of a source that nothing reads later, or else the first free one."""
    last_read = {source: at for at, each in enumerate(operations) for source in each.sources}
    last_read |= dict.fromkeys((value, *registers.values(), LIFT), len(operations))
    places, placed, arrays = {0: 0, LIFT: LIFT}, list[Operation](), 1
    for at, each in enumerate(operations):
        sources = tuple(places[source] for source in each.sources)
        places = {name: place for name, place in places.items() if last_read.get(name, 0) > at}
        # In place of the cells that a stencil reads, its result must wait in a ring.
        first = sources[::-1] if isinstance(each, AddRates) else sources
        free = (place for place in (*first, *range(arrays + 1)) if place not in places.values())
        places[each.target] = target = next(free)
        arrays = max(arrays, target + 1)
        if isinstance(each, React) and sources != (target,):
            placed.append(Sum(target, sources, np.ones((1, 1))))
            sources = (target,)
        placed.append(replace(each, target=target, sources=sources))
    kept = {register: places[name] for register, name in registers.items()}
    return Program(placed, places[value], kept, arrays)
