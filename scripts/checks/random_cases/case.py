"""What a drawn case consists of, and the tables that the solver gets for it."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Unknown:
    """u_t = diffusivity Δu + reaction; if conserved, u_t = -Δ(diffusivity Δu + reaction)."""

    reaction: str
    diffusivity: float
    states: tuple[float, float]
    """The data lie between these. Around a drop they are at the first."""
    conserved: bool = False
    count: int | None = None


@dataclass(frozen=True)
class Model:
    kind: str
    unknowns: dict[str, Unknown]
    pace: float = 1.0
    """The reaction's time scale."""
    span: float = 30.0
    """The longest run."""
    density: str | None = None
    """If given, the solver gets this energy. The reactions are its slopes, taken by hand."""

    @property
    def conserves(self) -> bool:
        return any(each.conserved for each in self.unknowns.values())


@dataclass(frozen=True)
class Case:
    model: Model
    lengths: tuple[float, ...]
    walls: list[str]
    data: np.ndarray
    """[component, z, y, x] on the small grid."""
    end: float
    time: dict[str, Any] = field(default_factory=dict)
    method: str = "fft"
    held: dict[str, tuple[float, float]] = field(default_factory=dict)
    """Each field's values on the lower and upper Dirichlet walls."""
    source: str | None = None
    """Of the first field."""
    breaks: tuple[float, ...] = ()
    """Times at which SciPy starts anew, so as not to miss a pulse."""
    margins: tuple[tuple[int, int], ...] = ()
    """The cells that the large grid adds on either side, along x, y, z."""
    embedded: bool = False
    units: tuple[float, float, float, float] = (1.0, 1.0, 1.0, 1.0)
    """Of the fields, time, length and energy density."""

    @property
    def points(self) -> tuple[int, ...]:
        return self.data.shape[:0:-1]

    @property
    def places(self) -> dict[str, slice]:
        edges = np.cumsum([0, *(each.count or 1 for each in self.model.unknowns.values())])
        return dict(zip(self.model.unknowns, map(slice, edges, edges[1:]), strict=True))

    def enlarged(self, values: np.ndarray) -> np.ndarray:
        """From the small grid to the one that the solver gets."""
        for axis, margin in enumerate(self.margins):
            mode = "wrap" if self.walls[axis] == "periodic" else "symmetric"
            widths = [(0, 0)] * values.ndim
            widths[-1 - axis] = margin
            values = np.pad(values, widths, "edge" if self.embedded else mode)
        return values


def tables(case: Case) -> dict[str, Any]:
    """Those of a case file, in the case's units, without the initial data."""
    (size, time, length, energy), model = case.units, case.model
    units = dict.fromkeys(model.unknowns, size) | dict.fromkeys("xyz", length) | {"t": time}

    def scaled(text: str, factor: float) -> str:
        if case.units == (1, 1, 1, 1):
            return text
        name = r"\b[uabcpxyzt]\b"
        text = re.sub(name, lambda m: m[0] if units[m[0]] == 1 else f"({m[0]}/{units[m[0]]})", text)
        return f"{factor!r}*({text})"

    before, after = np.transpose(case.margins or [(0, 0)] * len(case.points))
    cell = np.divide(case.lengths, case.points) * length
    grid = {
        "points": (before + case.points + after).tolist(),
        "lower": (-before * cell).tolist(),
        "upper": ((case.points + after) * cell).tolist(),
        "boundary": dict(zip("xyz", case.walls, strict=False)),
    }
    held_axes = [axis for axis, wall in grid["boundary"].items() if wall == "dirichlet"]
    fields: dict[str, dict[str, Any]] = {}
    for name, unknown in model.unknowns.items():
        if model.density:
            mobility = size**2 / (energy * time) * (length**2 if unknown.conserved else 1)
            gradient = unknown.diffusivity * energy * (length / size) ** 2
            keys = {"gradient": gradient, "mobility": mobility, "conserved": unknown.conserved}
        else:
            keys = {"diffusivity": unknown.diffusivity * length**2 / time}
            keys["reaction"] = scaled(unknown.reaction, size / time)
        if unknown.count:
            keys["count"] = unknown.count
        if case.source and not fields:
            keys["source"] = scaled(case.source, size / time)
        if held_axes:
            keys["boundary_values"] = {a: [size * v for v in case.held[name]] for a in held_axes}
        fields[name] = keys
    factors = {"step": time, "tolerance": size}
    steps = {key: v * factors[key] if key in factors else v for key, v in case.time.items()}
    found = {"grid": grid, "time": steps | {"end": case.end * time}}
    found["solver"] = {"method": case.method}
    if "u" in fields:
        if held_axes:
            grid["boundary_values"] = fields["u"].pop("boundary_values")
        return found | {"equation": fields["u"]}
    if model.density:
        found["energy"] = {"density": scaled(model.density, energy)}
    return found | {"fields": fields}


def centres(points: tuple[int, ...], lengths: Any) -> list[np.ndarray]:
    lines = [(np.arange(n) + 0.5) * length / n for n, length in zip(points, lengths, strict=True)]
    return list(np.meshgrid(*lines[::-1], indexing="ij"))[::-1]
