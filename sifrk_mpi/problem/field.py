"""One field, as it is typed."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, choose
from sifrk_mpi.model.equations import Function
from sifrk_mpi.model.grid import listed

MAX_MEMBERS = 64
MAX_COMPONENTS = 512  # The set-up grows faster than their number.

Number = float | str


@dataclass(frozen=True, kw_only=True)
class Field:
    """One field of a `System`. The arguments are the keys of a case's [fields.NAME].

    It takes `diffusivity` (default 1) and `reaction` (default 0), or a whole `rate`. By an energy,
    it takes `gradient` (default 0), `mobility` (default 1) and `conserved`.
    """

    initial: Any = None
    count: int | str | None = None
    remap: bool | None = None
    diffusivity: Number | Sequence[Number] | None = None
    reaction: Number | Function | None = None
    rate: Number | None = None
    gradient: Number | Sequence[Number] | None = None
    mobility: Number | None = None
    conserved: bool = False
    velocity: str | Sequence[Number] | None = None
    noise: Number | None = None
    operator: str = "laplace"
    power: Number | None = None
    horizon: Number | None = None
    kernel: str | Function | None = None
    source: str | Function | None = None
    potential: str | Function | None = None
    bounds: Sequence[Number] | None = None
    kappa: Number | None = None
    conserve_mass: bool = False
    boundary: Any = None
    boundary_values: Mapping[str, Number | Sequence[Number]] | None = None
    surface_value: Number | None = None


def checked_fields(fields: object) -> dict[str, Field]:
    if not isinstance(fields, Mapping) or not fields:
        cause = f"needs at least one field by its name, as {{'a': Field(...)}}, not {brief(fields)}"
        raise InputError(cause, "fields")
    check_component_count(len(fields))
    keys, checked = inspect.signature(Field).parameters, {}
    for name, field in fields.items():
        if isinstance(field, Mapping):
            field = Field(**{choose(key, keys, f"fields.{name}"): field[key] for key in field})
        if not isinstance(field, Field):
            raise InputError(f"needs a table of keys, not {brief(field)}", f"fields.{name}")
        checked[name] = field
    return checked


def check_component_count(count: int) -> None:
    if count > MAX_COMPONENTS:
        cause = f"has more fields and members in all than the limit of {MAX_COMPONENTS}"
        raise InputError(cause, "fields")


def is_driven(field: Field, has_energy: bool) -> bool:
    """Whether it descends the energy. One with a rate does not, and nor does a fixed map."""
    is_fixed = is_zero(field.reaction) and is_zero(field.diffusivity)
    return has_energy and field.rate is None and not is_fixed


def check_keys_together(field: Field, path: str, has_energy: bool) -> None:
    def refuse(keys: Sequence[str], cause: str) -> None:
        for key in keys:
            if getattr(field, key) is not None and getattr(field, key) is not False:
                raise InputError(cause, f"{path}.{key}")

    # Without an energy, `conserved` can only tell what kind the noise is.
    of_energy = ("gradient", "mobility", *(() if field.noise else ("conserved",)))
    if field.rate is not None:
        cause = (
            f"cannot be used with {path}.rate, the whole right-hand side; make it a term of that"
        )
        refuse(("diffusivity", "reaction", "source", *of_energy), cause)
    elif not has_energy:
        cause = "belongs to a system with an energy, but there is no energy.density"
        refuse(of_energy, f"{cause}; add one, or use diffusivity and reaction")
    if has_energy:
        moves = is_driven(field, True) or any(getattr(field, key) for key in of_energy)
        cause = "cannot be used with energy.density, which gives this field's terms"
        keys = ("diffusivity", "potential") if moves else ("potential",)
        refuse(keys, f"{cause}; use gradient and mobility, or give the field a rate")


def is_zero(given: object) -> bool:
    return all(str(each).strip() in ("0", "0.0") for each in listed(given))
