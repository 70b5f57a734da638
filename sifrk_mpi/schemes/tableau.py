"""Explicit Runge-Kutta tableaux in exact fractions, in Butcher and in Shu-Osher form.

As in the paper, row i = 1 … s makes stage i from stages j = 0 … i - 1, and row s is the new step.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.schemes.elimination import Vector

MAX_STAGES = 40

Rows = tuple[Vector, ...]


@dataclass(frozen=True)
class ShuOsher:
    """u_i = Σ_j exp((c_i - c_j) τ L_κ) (α_ij u_j + τ β_ij N(u_j))."""

    alpha: Rows
    beta: Rows

    def __post_init__(self) -> None:
        _check_shape(self.alpha, "alpha")
        _check_shape(self.beta, "beta")
        if len(self.alpha) != len(self.beta):
            raise InputError(
                f"row {min(len(self.alpha), len(self.beta)) + 1} is missing from one of alpha "
                "and beta; each needs a row for every stage"
            )
        for i, row in enumerate(self.alpha, 1):
            _check_sum(row, f"row {i}", "alpha")

    def butcher(self) -> "Tableau":
        """The same scheme in Butcher form: a_ij = β_ij + Σ_k α_ik a_kj."""
        a: list[Vector] = []
        for alpha, beta in zip(self.alpha, self.beta, strict=True):
            a.append(tuple(entry + _inherited(alpha, a, j) for j, entry in enumerate(beta)))
        return Tableau(tuple(a), written_as=self)


@dataclass(frozen=True)
class Tableau:
    """u_i = exp(c_i τ L_κ) uⁿ + τ Σ_j a_ij exp((c_i - c_j) τ L_κ) N(u_j), with c_i = Σ_j a_ij."""

    a: Rows
    written_as: ShuOsher | None = None

    def __post_init__(self) -> None:
        _check_shape(self.a, "a")
        if self.written_as:
            _check_sum(self.a[-1], f"row {self.stages}, once in Butcher form,", "beta")
        _check_sum(self.a[-1], f"row {self.stages}, the last,", "a")

    @property
    def stages(self) -> int:
        return len(self.a)

    @cached_property
    def c(self) -> Vector:
        """The abscissas c_0 … c_s."""
        return (Fraction(0), *(sum(row, Fraction(0)) for row in self.a))

    def shu_osher(self) -> ShuOsher:
        """The Shu-Osher form with β_ij = α_ij (c_i - c_j) wherever that is possible.

        Every form has Σ_j β_ij = Σ_j α_ij (c_i - c_j). So β_ij ≤ α_ij (c_i - c_j) can hold only
        with equality: if any form meets the paper's second theorem, this one does.
        """
        alphas, betas = [], []
        for i, row in enumerate(self.a, 1):
            alpha = [Fraction(0)] * i
            for j in range(i - 1, 0, -1):
                if gap := self.c[i] - self.c[j]:
                    alpha[j] = (row[j] - _inherited(alpha, self.a, j)) / gap
            alpha[0] = 1 - sum(alpha, Fraction(0))
            alphas.append(tuple(alpha))
            betas.append(tuple(a - _inherited(alpha, self.a, j) for j, a in enumerate(row)))
        return ShuOsher(tuple(alphas), tuple(betas))


def rows(*lines: str) -> Rows:
    """Rows from text such as "1/4 0 3/4"."""
    return tuple(tuple(map(Fraction, line.split())) for line in lines)


def short(number: Fraction) -> str:
    """A fraction as a message shows it."""
    if max(abs(number.numerator), number.denominator) < 10**9:
        return str(number)
    return f"{Decimal(number.numerator) / number.denominator:g}"


def _inherited(alpha: Iterable[Fraction], a: Iterable[Vector], j: int) -> Fraction:
    """Σ_k α_k a_kj: the share of N(u_j) that arrives through earlier stages."""
    pairs = zip(alpha, ((), *a), strict=False)
    return sum((weight * row[j] for weight, row in pairs if weight and j < len(row)), Fraction(0))


def _check_shape(table: Rows, key: str) -> None:
    if not 1 <= len(table) <= MAX_STAGES:
        raise InputError(f"has {len(table)} rows; a scheme may have 1 to {MAX_STAGES} stages", key)
    for i, row in enumerate(table, 1):
        if len(row) != i:
            raise InputError(
                f"row {i} has length {len(row)} but needs {i}: "
                "one entry for each earlier stage, without the abscissa",
                key,
            )


def _check_sum(row: Vector, name: str, key: str) -> None:
    total = sum(row, Fraction(0))
    if total != 1:
        rounded = abs(total - 1) < Fraction(1, 50)
        hint = "; write fractions such as 1/3, or adjust the last digits" if rounded else ""
        raise InputError(f"{name} adds up to {short(total)} but must add up to 1{hint}", key)
