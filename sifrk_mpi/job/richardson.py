"""The errors of three runs at steps τ, τ/2 and τ/4, from the two differences between them."""

import math
from dataclasses import dataclass

_LEAST_ORDER = 0.5  # Below this the differences say nothing of where they will end.
_ORDER_SLACK = 0.25  # of the scheme's order


@dataclass(frozen=True)
class Differences:
    """In one norm."""

    coarse: float
    """Between the first run and the second."""
    fine: float
    """Between the second and the third."""
    rounding: float
    """What rounding alone may put between two runs."""
    nominal_order: int
    swamped: bool = False
    """Whether κτ > 1 in every run. Stabilization can then drive them all to one wrong state."""

    @property
    def order(self) -> float:
        return math.log2(self.coarse / self.fine) if self.coarse and self.fine else math.nan

    @property
    def asymptotic(self) -> bool:
        return abs(self.order - self.nominal_order) <= _ORDER_SLACK * self.nominal_order

    @property
    def ends_in_rounding(self) -> bool:
        return self._agree and not self.swamped

    @property
    def _agree(self) -> bool:
        """`rounding` is generous, so differences that fall as they should are believed below it."""
        return self.fine <= self.rounding / (100 if self.asymptotic else 1)

    @property
    def only_rounding(self) -> bool:
        return self.ends_in_rounding and self.coarse <= self.rounding

    @property
    def errors(self) -> tuple[float, float, float] | None:
        """Each the sum of the differences from its run on; None if those do not fall."""
        if self.ends_in_rounding:
            return max(self.coarse, self.fine), self.fine, self.fine
        if self._agree or not self.order >= _LEAST_ORDER:
            return None
        last = self.fine / (2 ** min(self.order, self.nominal_order) - 1)
        return self.coarse + self.fine + last, self.fine + last, last

    def refinement_for(self, error: float) -> float | None:
        """The factor on τ that gives this error; None if the runs cannot tell."""
        if self.errors is None:
            return None
        first, second, last = self.errors
        if self.ends_in_rounding:
            return None if error < last else 1.0 if error >= first else 0.5
        # Beyond the runs, go by whichever order asks for the shorter step.
        slow, fast = sorted((self.order, self.nominal_order))
        if error >= first:
            return math.pow(error / first, 1 / fast)
        if error <= last:
            return math.pow(error / last, 1 / slow) / 4
        factor, above, below = (1.0, first, second) if error > second else (0.5, second, last)
        return factor * math.pow(2, -math.log(above / error) / math.log(above / below))
