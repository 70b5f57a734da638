"""The built-in schemes, and finding a scheme by its name or its tableau file."""

import os
import re
import unicodedata
from fractions import Fraction
from functools import cache
from os import PathLike

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import MAX_KEY_LENGTH, brief, nearest, plain
from sifrk_mpi.schemes.exponential import CoxMatthewsScheme, ExponentialScheme
from sifrk_mpi.schemes.legendre import LegendreScheme
from sifrk_mpi.schemes.plan import Flow
from sifrk_mpi.schemes.scheme import ParametricScheme, PlainScheme, Scheme
from sifrk_mpi.schemes.splitting import McLachlanScheme, StrangScheme
from sifrk_mpi.schemes.tableau import MAX_STAGES, ShuOsher, Tableau, rows
from sifrk_mpi.schemes.tableau_file import read_tableau

KEY = "time.scheme"


@cache
def sifrk_s2(s: int) -> Scheme:
    """s - 1 Euler steps of τ/s, then the mean of N over the inner stages."""
    euler = [(Fraction(1, s),) * i for i in range(1, s)]
    last = (Fraction(0), *[Fraction(1, s - 1)] * (s - 1))
    return Scheme(f"sifrk{s}2", Tableau((*euler, last)), f"the paper's sIFRK({s},2)")


@cache
def ssp_s2(s: int) -> Scheme:
    """s Euler steps of τ/(s - 1), the last of them averaged with uⁿ."""
    zeros = [(Fraction(0),) * i for i in range(s)]
    alpha = [(*row, Fraction(1)) for row in zeros[:-1]]
    alpha.append((Fraction(1, s), *zeros[-2], Fraction(s - 1, s)))
    beta = [(*row, weights[-1] / (s - 1)) for row, weights in zip(zeros, alpha, strict=True)]
    tableau = ShuOsher(tuple(alpha), tuple(beta)).butcher()
    return Scheme(f"ssp{s}2", tableau, f"the paper's SSP-sIFRK({s},2)")


_CLASSICAL = Tableau(rows("1/2", "0 1/2", "0 0 1", "1/6 1/3 1/3 1/6"))
_LISTED = (
    Scheme("sifrk11", Tableau(rows("1")), "the paper's sIFRK(1,1)"),
    *map(sifrk_s2, (2, 3, 4)),
    Scheme("heun33", Tableau(rows("1/3", "0 2/3", "1/4 0 3/4")), "the paper's Heun-sIFRK(3,3)"),
    ssp_s2(2),
    Scheme(
        "ssp33",
        ShuOsher(
            alpha=rows("1", "2/3 1/3", "37/64 0 27/64"),
            beta=rows("2/3", "0 4/9", "5/32 0 9/16"),
        ).butcher(),
        "the paper's SSP-sIFRK(3,3)",
    ),
    Scheme(
        "sifrk64",
        Tableau(
            rows(
                "1/9",
                "0     2/9",
                "1/12  0    1/4",
                "0     0    5/18  5/18",
                "5/24  0    0     0     5/8",
                "1/10  0    0     1/2   0    2/5",
            )
        ),
        "fourth order under the paper's theorem",
        embedded=rows("11/20 0 -3/4 0 6/5 0")[0],
    ),
    ParametricScheme("pifrk44", _CLASSICAL, "parametric IFRK on the classical tableau"),
    ExponentialScheme("etd1", ExponentialScheme.EULER, "exponential Euler"),
    ExponentialScheme("etdrk2", ExponentialScheme.TRAPEZOID, "exponential time differencing"),
    CoxMatthewsScheme("etdrk4", _CLASSICAL, "exponential time differencing of fourth order"),
    # Two stages at c = 1 would not see the error of the first steps; the midpoint rule does.
    PlainScheme("ifrk44", _CLASSICAL, "the classical tableau, κ = 0", rows("0 0 1 0")[0]),
    StrangScheme("strang", Flow.TABLEAU, "Strang splitting"),
    McLachlanScheme("mclachlan", Flow.TABLEAU, "McLachlan's splitting of least error"),
    LegendreScheme("rkl2", ExponentialScheme.TRAPEZOID, "explicit Runge-Kutta-Legendre steps"),
)
SCHEMES = {scheme.name: scheme for scheme in _LISTED}
_FAMILIES = {"sifrk": sifrk_s2, "ssp": ssp_s2}


def find_scheme(name: str | PathLike[str], folder: str | PathLike[str] | None = None) -> Scheme:
    """A built-in scheme in any spelling, or else a tableau file, relative to `folder`."""
    if not isinstance(name, str | PathLike):
        raise InputError(f"needs a scheme's name or a tableau file, not {brief(name)}", KEY)
    if isinstance(name, str) and (scheme := _built_in(_canonical(name))):
        return scheme
    path = os.path.abspath(os.path.join(folder or "", os.path.expanduser(name)))
    if os.path.isfile(path):
        return Scheme(path, read_tableau(path), "a tableau file")
    if re.search(r"[./\\]", str(name)):
        raise InputError(f"there is no tableau file {brief(path)}", KEY)
    hint = nearest(_canonical(str(name)), SCHEMES)
    raise InputError(f"{brief(name)} is neither a scheme nor a tableau file; {hint}", KEY)


def _canonical(name: str) -> str:
    """`SSP-sIFRK(3,2)` becomes `ssp32`."""
    letters = plain(unicodedata.normalize("NFKC", name)).replace("_", "")
    letters = re.sub(r"\(?([0-9]{1,100}),([0-9])\)?$", r"\1\2", letters[:MAX_KEY_LENGTH])
    return re.sub(r"^(ssp|heun)sifrk", r"\1", letters)


def _built_in(name: str) -> Scheme | None:
    if name in SCHEMES:
        return SCHEMES[name]
    match = re.fullmatch(r"(sifrk|ssp)([0-9]{1,100})2", name)
    if not match:
        return None
    if not 2 <= int(match[2]) <= MAX_STAGES:
        raise InputError(f"{match[1]}<s>2 may have 2 to {MAX_STAGES} stages", KEY)
    return _FAMILIES[match[1]](int(match[2]))
