"""Asks the guard about a run whose end may be known only call by call."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from sifrk_mpi.guard.guard import Alarm, Guard
from sifrk_mpi.stepping.control import StepControl

_AHEAD = 4  # Looking this much further each time keeps the rehearsals few.
_MOST_LOOKS = 2**16
_SHIFT = 0.01  # of a steady state, as the order of the scheme predicts it


class Lookout:
    """Rank 0 rehearses for all, so that only one rank reads the samples. Calls are collective."""

    def __init__(self, make_guard: Callable[[], Guard], start: float, comm: MPI.Intracomm) -> None:
        self._guard = make_guard() if comm.rank == 0 else None
        self._comm, self._start, self._horizon = comm, start, start
        self._alarm: Alarm | None = None
        self._has_warned = False

    def alarms(self, end: float, looks: Sequence[float], earlier: Sequence[Alarm]) -> list[Alarm]:
        """That of the steps to `end`, and the whole run's first of each kind, perhaps beyond.

        A checkpoint's field does not show the errors in it, so a run keeps its `earlier` alarms.
        """
        self._rehearse(end, looks)
        self._has_warned = True
        swamping = self._comm.bcast(self._guard and self._guard.swamping())
        now = self._alarm and replace(self._alarm, since=float(min(self._alarm.since, end)))
        first: dict[bool, Alarm] = {}
        for alarm in sorted(filter(None, [*earlier, now, swamping]), key=lambda each: each.since):
            first.setdefault(alarm.voids_claim, alarm)
        return [*dict.fromkeys(filter(None, [*first.values(), now]))]

    def alarm_at_once(self, pace: StepControl) -> Alarm | None:
        """Of a step that moves the steady states themselves, which is wrong whatever the end."""
        scheme, kappa = pace.scheme, max(pace.kappas)
        if pace.tolerances or scheme.keeps_steady_states:
            return None
        if min(kappa * pace.step, 10) ** scheme.order < _SHIFT * math.factorial(scheme.order + 1):
            return None
        self._rehearse(self._start + pace.step * math.ceil(10 + 20 / (kappa * pace.step)), ())
        self._horizon, self._has_warned = self._start, self._alarm is not None
        return self._alarm

    def alarm_up_to(self, until: float, time: float) -> Alarm | None:
        """Once, when the run gets as far as the trouble. Later calls are expected at this pace."""
        if until > self._horizon and not (self._alarm or self._has_warned):
            gap, far = until - time, self._start + _AHEAD * (self._horizon - self._start)
            count = int(np.clip((far - until) / gap, 0, _MOST_LOOKS))
            *looks, end = (until + gap * np.arange(count + 1)).tolist()
            self._rehearse(end, looks)
        if self._has_warned or not self._alarm or until < self._alarm.since:
            return None
        self._has_warned = True
        return self._alarm

    def _rehearse(self, end: float, looks: Sequence[float]) -> None:
        self._alarm = self._comm.bcast(self._guard and self._guard.alarm(end, looks))
        self._horizon = end
