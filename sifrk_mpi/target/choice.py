"""Makes the choice: a sample that the budget affords, its answer, and a race of the candidates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sifrk_mpi.accuracy.second import bench_for
from sifrk_mpi.accuracy.window import Window
from sifrk_mpi.core.arrays import Array, Reader
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.stepping.hazards import unstable_region
from sifrk_mpi.stepping.pulses import Pulses
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.target import (
    KEY,
    METHOD,
    RAMP,
    SCHEME,
    STEP,
    TAIL,
    TOLERANCE,
    Changes,
    Choice,
    Run,
    Target,
)
from sifrk_mpi.target.candidates import Candidate, candidates
from sifrk_mpi.target.sampling import answer, is_narrow
from sifrk_mpi.target.schedule import Planner, rounded_up, scheduled
from sifrk_mpi.target.search import Outcome, Pacing, Search
from sifrk_mpi.target.waypoints import Waypoints

if TYPE_CHECKING:
    from mpi4py import MPI

SECONDS = 7.0  # the least budget; with compiling, which is not counted, that makes 10 s
_PLANS, _SEARCHES = 0.68, 0.93  # of the budget, spent at most by the end of these stages
_MARGINS = {True: 0.9, False: 0.8}  # of the target, on the whole grid and on a window
_IN_STEP = 1.5  # times the grid's error, at its peak on a window whose cells all move together
_LAST_TRIAL = 0.1  # of the budget, that is granted for the kernel's tail whatever is left
_LEAST_SEEN = 0.02  # An error is taken to grow with the time, but by no more than 1 / this.
_RIVAL = 1.7  # times the least predicted time: a slower candidate is given up
_TAILS = (1, 0.1, 1e-3)  # of the likely one
_UNSEEN = 100  # times the second solution's steps: so rare a measurement leaves no history
_SAMPLES = 64  # of a Python source, at least
_ROUNDING = 1e-16


def choose(
    base: Setup,
    readers: Sequence[Reader],
    landings: Sequence[float],
    target: Target,
    run: Run,
    comm: MPI.Intracomm | None,
    budget: float = SECONDS,
) -> Choice:
    """For a run that lands on these times, of which the last is its end.

    `base` has the settings that the user gave. The trials run on `comm`, which has one rank.
    Without it they run on the reference engine.
    """
    unstable, end, landings = None, landings[-1], [time for time in landings if time > 0]
    with np.errstate(all="ignore"):
        # A user's function may fail for values that the run will never give it.
        with suppress(Exception):
            unstable = unstable_region(base, readers, 0.0)
        unstable = unstable if unstable and unstable.time <= end else None
        if not (served := candidates(base, target, run, end, unstable)):
            raise InputError("no scheme serves the other settings on this many ranks", KEY)
        if STEP in target.free:  # A Python source is sampled once in each step.
            base = replace(base, options=replace(base.options, step=end / _SAMPLES))
        bench = bench_for(base, comm, keep_zeros=unstable is not None)
        if not bench.serves:
            cause = "needs a scheme with an error estimate, and none serves this problem"
            raise InputError(f"{cause}; give time.step in its place", KEY)
        way, budget = answer(bench, readers, landings, target.error, run, budget)
        choice = _Race(way, served, landings, target, budget).choice()
    chosen = {key: v for key, v in choice.settings.items() if key in target.settable}
    return replace(choice, settings=chosen, seconds=bench.spent)


class _Race:
    def __init__(
        self,
        way: Waypoints,
        served: Sequence[Candidate],
        landings: Sequence[float],
        target: Target,
        total: float,
    ) -> None:
        self._way, self._served, self._landings, self._target = way, served, landings, target
        self._total, self._bench, self._base = total, way.sample.bench, served[0].base
        self._horizon = way.times[-1] if way.times else 0.0
        is_whole = way.sample.window.is_whole
        self._wanted = _MARGINS[is_whole] * target.error
        goal = max(self._wanted, way.resolution)
        late = [time for time in way.times if time > self._horizon / 5]
        # No time that the user sees may be wrong. A narrow window's end may come too soon.
        self._has_history = served[0].run.every < _UNSEEN * way.attempts or not is_whole
        on_the_way = late[::2] if self._has_history else late[1:2]  # else only the middle
        self._allowed = dict.fromkeys([*on_the_way, *{*way.times} & {*landings}], math.inf)
        if is_narrow(way.sample.window, self._horizon):
            self._allowed |= dict.fromkeys(late[len(late) // 2 :], _IN_STEP * goal)
        self._allowed[self._horizon] = goal

    def choice(self) -> Choice:
        if not self._way.times:
            return self._untried()
        self._bench.limit = max(_PLANS * self._total, self._bench.spent + 0.15 * self._total)
        search = Search(self._way, self._landings, self._allowed, self._has_history)
        pacings = self._pacings(search)
        self._bench.limit = _SEARCHES * self._total
        for pacing in pacings:
            search.run(pacing)
        if STEP in self._target.free and (not search.has_met or self._must_adapt()):
            if self._must_adapt():
                search = Search(self._way, self._landings, self._allowed, self._has_history)
            for pacing in self._adaptive():
                search.run(pacing)
        if not search.best and pacings and not pacings[0].is_given:  # The plan must do.
            return self._settled(search, Outcome(pacings[0], pacings[0].guess, 1.0, self._wanted))
        if not search.best or search.best.excess == math.inf:
            return self._untried()
        return self._settled(search, search.best)

    def _must_adapt(self) -> bool:
        """Fixed steps cannot answer what no trial has seen: a later time, or a domain's edge."""
        control, is_whole = self._base.control, self._way.sample.window.is_whole
        may_leave = control.limited_function and not (is_whole or self._served[0].is_proved)
        is_short = self._horizon < self._landings[-1]
        return bool(RAMP in self._target.free and (is_short or may_leave) and self._adaptive())

    def _pacings(self, search: Search) -> list[Pacing]:
        """The most promising first."""
        free, options, way = self._target.free, self._base.options, self._way
        ramps = (False, True) if RAMP in free else (options.ramp,)
        if STEP not in free:
            count = self._horizon / options.step if options.step else sum(way.counts)
            count = sum(way.counts) if options.tolerance else max(count, 1)
            found = [
                Pacing(each, partial(_given, {RAMP: ramp}), count, is_given=True)
                for each in self._served
                for ramp in ramps
            ]
            return sorted(found, key=lambda each: search.seconds(each, each.guess))
        if self._must_adapt():
            return []
        plans, others = self._plans(search)
        even = [
            Pacing(each.candidate, partial(self._even, each.candidate, ramp), each.guess)
            for each in [*plans, *others]
            for ramp in ramps
        ]
        if RAMP not in free:
            return even
        has_pulses = Pulses.of(self._base.problem.components, self._base.stabilization)
        return [*plans, *even, *(self._adaptive() if has_pulses else [])]

    def _plans(self, search: Search) -> tuple[list[Pacing], list[Pacing]]:
        """A schedule for each candidate: those predicted to come near the best, and the others."""
        planner = Planner(self._way, self._allowed, self._has_history)
        rivals = list(range(len(self._served)))
        counts = dict.fromkeys(rivals, np.divide(self._way.counts, 2))

        def pacing(n: int) -> Pacing:
            changes = partial(self._scheduled, self._served[n], counts[n])
            return Pacing(self._served[n], changes, counts[n].sum())

        times: dict[int, float] = {}
        for _ in range(2):
            for n in rivals:
                affordable = _RIVAL * min(times.values(), default=math.inf)
                if search.seconds(pacing(n), 1) > affordable:  # as few as its proof allows
                    continue
                seconds = search.seconds(pacing(n), counts[n].sum())
                share = affordable / seconds if affordable < seconds < math.inf else 1
                better = planner.counts(self._served[n], share * counts[n])
                counts[n] = counts[n] if better is None else better
                # Without a plan, the second solution's steps will about do for its own order.
                if better is not None or not times or self._served[n].scheme.order >= 4:
                    times[n] = search.seconds(pacing(n), counts[n].sum())
            rivals = [n for n in times if times[n] <= _RIVAL * min(times.values())]
            rivals.sort(key=times.__getitem__)
        return list(map(pacing, rivals)), [pacing(n) for n in counts if n not in rivals]

    def _scheduled(self, candidate: Candidate, counts: Array, count: float) -> Changes:
        return scheduled(self._way, counts * count / counts.sum(), candidate.longest)

    def _even(self, candidate: Candidate, ramp: Any, count: float) -> Changes:
        return {STEP: rounded_up(self._horizon / count, candidate.longest), RAMP: ramp}

    def _adaptive(self) -> list[Pacing]:
        """The second solution's scheme comes first. A count only stands for a tolerance here."""
        count = max(sum(self._way.counts) / 2, 1)
        usual = self._target.error * float(self._way.scales.min())

        def changes(order: int, wanted: float) -> Changes:
            tolerance = float(f"{usual * (count / wanted) ** order:.2g}")
            return {STEP: None, TOLERANCE: tolerance, RAMP: RAMP not in self._target.free and ramp}

        ramp, second = self._base.options.ramp, self._bench.second.options.scheme
        ranked = sorted(self._served, key=lambda each: (each.scheme != second, -each.scheme.order))
        return [
            Pacing(each, partial(changes, each.scheme.estimate_order), count)
            for each in ranked
            if each.scheme.estimate_order
        ]

    def _settled(self, search: Search, best: Outcome) -> Choice:
        """The best outcome, made finer for whatever the trials could not show."""
        way, pacing, end = self._way, best.pacing, self._landings[-1]
        is_lost = way.amplifies or way.blow_up is not None
        growth = 1 if is_lost else 1 / max(self._horizon / end, _LEAST_SEEN)
        shortfall = max(best.rms * growth / self._wanted, best.excess, 1)
        if pacing.is_given or (search.has_stalled and not search.has_met):
            shortfall = 1
        count = best.count * shortfall ** (1 / pacing.candidate.scheme.order)
        changes = {**pacing.changes(count), **self._tail(search, best, shortfall)}
        where = "the whole grid" if way.sample.window.is_whole else _cells(way.sample.window)
        seen = "a trial on {} errs" if search.best else "by short trials on {}, it should err"
        basis = f"{seen.format(where)} by {best.rms:.2g} at t = {self._horizon:.4g}"
        if shortfall > 1:
            basis += f", and its steps are refined for {shortfall:.2g} times less"
        warning = self._doubt() or self._failure(search, best)
        settings = _settings(pacing.candidate, changes, self._horizon / count)
        return Choice(settings, basis, 0.0, warning)

    def _tail(self, search: Search, best: Outcome, shortfall: float) -> Changes:
        """The largest of a few that leaves the error nearly as it is."""
        candidate, bench = best.pacing.candidate, self._bench
        bench.limit = max(self._total, bench.spent + _LAST_TRIAL * self._total)
        changes, step = best.pacing.changes(best.count), self._horizon / best.count
        likely = candidate.setup({**changes, TAIL: candidate.tail}, step)
        if not (candidate.tail and likely and likely.method.name == "convolution"):
            return {}
        for share in _TAILS:
            tried = search.trial(best.pacing, best.count, {TAIL: share * candidate.tail})
            if tried and tried.excess <= max(1.05 * best.excess, 1):
                return {TAIL: float(f"{share * candidate.tail / shortfall:.2g}")}
        return {}

    def _doubt(self) -> str | None:
        way, start = self._way, f"{KEY} = {self._target.error:g} may not be met"
        if way.amplifies:
            return (
                f"{start}: the equation amplifies small differences, so that two accurate "
                f"solutions part after t = {self._horizon:.4g}. The settings are for the time up "
                "to there; later, expect only the statistics to be right"
            )
        if way.blow_up is not None:
            return (
                f"{start}: no trial could pass t = {way.blow_up:.4g}, where the solution blows up "
                "or leaves the domain of its formulas"
            )
        return None

    def _failure(self, search: Search, best: Outcome) -> str | None:
        if best.rms <= self._target.error:
            return None
        start = f"{KEY} = {self._target.error:g} cannot be met"
        least = f"the least error in any trial is {best.rms:.2g}"
        if best.pacing.is_given:
            key = TOLERANCE if self._base.options.tolerance else STEP
            return f"{start} with the given time.{key}: {least}. Leave it out, and it is chosen too"
        if search.has_stalled and not search.has_met:
            given = " and the given solver.kernel_tail" if self._base.options.kernel_tail else ""
            cause = (
                f"shorter steps do not lessen it, for rounding in {self._base.options.precision}"
            )
            return f"{start}: {least}, and {cause}{given}"
        return None

    def _untried(self) -> Choice:
        """The kind of steps that the second solution takes, as far as the user allows them."""
        pacing = next(iter(self._adaptive() if STEP in self._target.free else ()), None)
        candidate = pacing.candidate if pacing else self._served[0]
        step = self._landings[-1] / _SAMPLES**1.5
        changes = pacing.changes(3 * pacing.guess) if pacing else {}
        if STEP in self._target.free and not pacing:
            changes = {STEP: rounded_up(step, candidate.longest)}
        warning = self._doubt() or (
            f"{KEY} = {self._target.error:g} may not be met: no trial got anywhere within the time "
            "for choosing, so the settings are a guess"
        )
        return Choice(_settings(candidate, changes, step), "no trial has succeeded", 0.0, warning)


def _given(changes: Changes, _: float) -> Changes:
    return changes


def _settings(candidate: Candidate, changes: Changes, step: float) -> Changes:
    """All that a case needs to take these steps again without a choice."""
    setup = candidate.setup(changes, step) or replace(candidate, is_proved=False).setup(
        changes, step
    )
    assert setup
    options, method = setup.options, setup.method.name
    found = {SCHEME: options.scheme.name, STEP: setup.control.step, RAMP: False, METHOD: method}
    found |= {key: value for key, value in changes.items() if value is not None}
    if method == "convolution":
        return {TAIL: _ROUNDING} | found
    return {key: value for key, value in found.items() if key != TAIL}


def _cells(window: Window) -> str:
    return f"a window of {' x '.join(map(str, window.shape[::-1]))} cells"
