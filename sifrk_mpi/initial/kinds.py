"""The kinds of initial data, and the keys of [initial] that describe each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

from numpy.typing import ArrayLike

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import choose
from sifrk_mpi.initial.field import InitialField, interval, keyed
from sifrk_mpi.initial.files import File
from sifrk_mpi.initial.grains.voronoi import Voronoi
from sifrk_mpi.initial.random import Random, check_noise

COMPANIONS = {
    "random": ("seed",),
    "expression": ("noise", "seed"),
    "file": tuple(each.name for each in fields(File)[1:]),
    "voronoi": ("seed",),
}


@dataclass(frozen=True)
class Noisy:
    """An expression, a function or an array, plus values uniform between -`noise` and `noise`."""

    expression: Any
    noise: float
    seed: int | None = None

    def __post_init__(self) -> None:
        check_noise(self.noise, self.seed)


Initial = (
    InitialField
    | Random
    | File
    | Noisy
    | Voronoi
    | Mapping[str, Any]
    | str
    | float
    | Callable[..., ArrayLike]
    | ArrayLike
)


def from_keys(keys: Mapping[str, Any], key: str = "initial") -> Initial:
    """The data that the keys of [initial] describe. Errors name them under `key`."""
    known = dict.fromkeys(name for kind in COMPANIONS for name in (kind, *COMPANIONS[kind]))
    given = {choose(name, known, key): value for name, value in keys.items() if value is not None}
    kinds = [kind for kind in COMPANIONS if kind in given]
    if len(kinds) != 1:
        found = " and ".join(kinds) or "none"
        raise InputError(f"needs one of {', '.join(COMPANIONS)}, but has {found}", key)
    kind, value = kinds[0], given.pop(kinds[0])
    for name in given:
        if name not in COMPANIONS[kind]:
            homes = " or ".join(other for other in COMPANIONS if name in COMPANIONS[other])
            raise InputError(f"goes with {homes}, not with {kind}", f"{key}.{name}")
    with keyed(key):
        if kind == "random":
            return Random(*interval(value, "initial.random"), **given)
        if kind == "voronoi":
            return Voronoi(value, **given)
        if kind == "file":
            return File(value, **given)
        return Noisy(value, **given) if "noise" in given else value
