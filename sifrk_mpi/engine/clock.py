"""Where a rank's time goes."""

from sifrk_mpi.jit.compiler import running_time


class Clock:
    """Charges each stretch of time to the phase that ends it."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(("transforms", "transposes", "pointwise", "reductions"), 0.0)
        self.start()

    def start(self) -> None:
        self._last = running_time()

    def charge(self, phase: str, pointwise: float = 0.0) -> None:
        """`pointwise` is the share of that time which went to pointwise work instead."""
        now = running_time()
        self.seconds[phase] += (now - self._last) * (1 - pointwise)
        self.seconds["pointwise"] += (now - self._last) * pointwise
        self._last = now
