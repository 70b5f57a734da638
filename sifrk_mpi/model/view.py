"""The names under which users see a problem, and under which it is stored.

A problem that was typed as [equation] has one field with no name in its keys, its results and its
files. That is all that sets it apart, and only this module knows.
"""

from collections.abc import Iterable, Mapping
from typing import Any

_WHEN = ("step", "time", "dt")


class View:
    """Of [fields.NAME] tables, or a `System`."""

    format_version = 2
    default_scheme = "strang"

    def key(self, field: str, name: str) -> str:
        """The case key `name` of a field."""
        return f"fields.{field}.{name}"

    def shown(self, by_field: Mapping[str, Any]) -> Any:
        """What users get for a table with an entry for each field."""
        return by_field

    def by_field(self, shown: Any) -> Any:
        """The inverse of `shown`."""
        return shown

    def label(self, field: str) -> str:
        """What stands before a line about one field."""
        return f"{field}: "

    def column(self, field: str, figure: str) -> str:
        """The name in history.csv of a field's min, max or mean."""
        return f"{field}_{figure}"

    def history_columns(self, fields: Iterable[str], has_energy: bool) -> tuple[str, ...]:
        figures = [self.column(name, each) for name in fields for each in ("min", "max", "mean")]
        return (*_WHEN, "energy", *figures) if has_energy else (*_WHEN, *figures)

    def summary(self, by_field: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        """The entries of summary.json that tell of the fields."""
        return {"fields": by_field}

    def noise_name(self, field: str) -> str:
        """What sets a field's initial noise apart from the others', if it has no seed."""
        return field


class ScalarView(View):
    """Of [equation] and [initial], or a `Problem`."""

    format_version = 1
    default_scheme = "sifrk22"

    def key(self, field: str, name: str) -> str:
        return {"initial": "", "boundary_values": "grid."}.get(name, "equation.") + name

    def shown(self, by_field: Mapping[str, Any]) -> Any:
        return by_field["u"]

    def by_field(self, shown: Any) -> Any:
        return {"u": shown}

    def label(self, field: str) -> str:
        return ""

    def column(self, field: str, figure: str) -> str:
        return figure

    def history_columns(self, fields: Iterable[str], has_energy: bool) -> tuple[str, ...]:
        return (*_WHEN, "min", "max", "max_norm", "mean", "energy")

    def summary(self, by_field: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
        return {key: value for key, value in by_field["u"].items() if key != "count"}

    def noise_name(self, field: str) -> str:
        return ""
