"""Every case key, once: how it is read, its default, and the line that `init` writes for it."""

from dataclasses import dataclass, replace
from typing import Any

from sifrk_mpi.case import values as v
from sifrk_mpi.stepping.options import METHODS, PRECISIONS

SCALAR_FORMAT, SYSTEM_FORMAT = 1, 2


@dataclass(frozen=True)
class Key:
    read: v.Reader
    help: str
    default: Any = None
    example: Any = None
    canonical: bool = False
    """Whether the filled-in case holds the value as read, rather than as typed."""

    @property
    def shown(self) -> Any:
        return self.default if self.example is None else self.example


PRECISION = v.choice(*PRECISIONS)

KEYS = {
    "grid.points": Key(
        v.per_axis(v.whole(1)),
        "cells along x, y, z; default: those of an initial file",
        example=[128, 128, 128],
        canonical=True,
    ),
    "grid.lower": Key(v.per_axis(v.number), "lower corner: one value, or one per axis", 0.0),
    "grid.upper": Key(v.per_axis(v.number), "upper corner", 1.0),
    "grid.boundary": Key(
        v.walls,
        'periodic, neumann, dirichlet or flux; or { x = ["dirichlet", "neumann"] }',
        "periodic",
        canonical=True,
    ),
    "grid.boundary_values": Key(
        v.wall_values, "values or fluxes at the lower and upper face", example={"y": [1, 0]}
    ),
    "grid.domain": Key(
        v.domain, "the cells to solve in; or { file = ..., labels = [0] }", example="x < 0.25"
    ),
    "equation.diffusivity": Key(
        v.per_axis(v.formula), "D: one value or formula, or one per axis", 1.0
    ),
    "equation.reaction": Key(v.text, "f, an expression in u, x, y, z, t", "u - u**3"),
    "equation.rate": Key(
        v.text, "the whole right-hand side, in place of those two", example="lap(u) + u - u**3"
    ),
    "equation.velocity": Key(v.vector, "v in a term -v·∇u, by axis", example=["-y", "x", 0]),
    "equation.noise": Key(v.number, "the strength of white noise", example=0.01),
    "equation.conserved": Key(
        v.flag, "with noise: it is that of a flux", example=False, canonical=True
    ),
    "equation.operator": Key(
        v.choice("laplace", "fractional", "nonlocal", "spectral"),
        "laplace, fractional, nonlocal or spectral",
        "laplace",
        canonical=True,
    ),
    "equation.power": Key(v.number, "fractional operator: its power, in (0, 1]", example=0.75),
    "equation.horizon": Key(v.number, "nonlocal operator: its reach", example=0.05),
    "equation.kernel": Key(v.text, "nonlocal operator: its weight at distance r", example="1/r"),
    "equation.source": Key(v.text, "an expression in x, y, z, t", example="sin(2*pi*x) * exp(-t)"),
    "equation.potential": Key(
        v.text, "F with F' = -f; default: derived", example="(1 - u**2)**2/4"
    ),
    "equation.bounds": Key(v.pair, "the interval u stays in; default: derived", example=[-1, 1]),
    "equation.kappa": Key(v.number, "stabilization constant; default: derived", example=2),
    "equation.conserve_mass": Key(v.flag, "keep the mean of u constant", False, canonical=True),
    "equation.boundary": Key(
        v.walls, "its own kinds, in place of the grid's", example="periodic", canonical=True
    ),
    "equation.boundary_values": Key(
        v.wall_values, "its own values, in place of the grid's", example={"y": [1, 0]}
    ),
    "equation.surface_value": Key(v.number, "on the domain's surface; default: no flux", example=0),
    "energy.density": Key(v.text, "the free energy; `gradient` adds to it", example="c**4"),
    "initial.random": Key(v.pair, "uniform noise between two limits", example=[-0.9, 0.9]),
    "initial.expression": Key(v.text, "an expression in x, y, z", example="tanh(x / 0.05)"),
    "initial.file": Key(v.text, "an array, an image or a folder of slices", example="start.tif"),
    "initial.voronoi": Key(v.whole(1), "a family: so many grains", example=100, canonical=True),
    "initial.noise": Key(v.number, "added to an expression or a file: ± this", example=0.01),
    "initial.seed": Key(v.whole(0), "of the noise or the grains", example=0, canonical=True),
    "initial.dataset": Key(v.text, "which array, if the file has several", example="u"),
    "initial.channel": Key(v.index_or_name, "which channel", example=0, canonical=True),
    "initial.frame": Key(v.whole(), "which time frame", example=0, canonical=True),
    "initial.axes": Key(v.text, "their order, if the file does not say", example="zyx"),
    "initial.map": Key(v.labels, "a file's labels to values", example={"0": -1, "255": 1}),
    "initial.rescale": Key(v.pair, "or a file's range onto this interval", example=[-1, 1]),
    "initial.grains": Key(v.flag, "or, a family: labels are grains", example=True, canonical=True),
    "initial.background": Key(v.label, "the label that is no grain", example=0),
    "time.scheme": Key(v.text, "see `sifrk-mpi schemes`; or a tableau file", example="strang"),
    "time.step": Key(v.positive, "step size; with a tolerance, the first one", example=0.01),
    "time.ramp": Key(v.ramp, "steps start short and grow to `step`", example=True, canonical=True),
    "time.end": Key(v.positive, "the time at which the run ends", example=10),
    "time.tolerance": Key(v.positive, "adaptive steps: local error allowed", example=1e-4),
    "time.max_step": Key(v.positive, "the longest adaptive step", example=1),
    "time.seed": Key(v.whole(0), "of the noise in the equation", example=0, canonical=True),
    "time.stop_when": Key(v.text, "ends the run once this holds", example="mean > 0.99"),
    "output.snapshots": Key(
        v.times, "times, or one interval; start and end are always written", []
    ),
    "output.fields": Key(
        v.stored_fields, "what snapshots hold; default: every field", example={"phase": "u > 0"}
    ),
    "output.precision": Key(
        PRECISION, "of snapshots; default: the solver's", example="float32", canonical=True
    ),
    "output.slices": Key(v.slices, "one plane, stored often", example={"every": 0.1, "z": 0}),
    "output.hints": Key(v.hints, "for MPI-IO", example={"striping_factor": 16}),
    "output.history_every": Key(v.whole(1), "steps between history rows", 1, canonical=True),
    "output.checkpoint_minutes": Key(v.positive, "wall time between checkpoints", 30),
    "analysis.every": Key(v.times, "times, or one interval; always start and end", example=0.5),
    "analysis.of": Key(v.text, "what is measured; default: the first field", example="u"),
    "analysis.level": Key(v.number, "the phase is above it; default: mid-bounds", example=0),
    "analysis.measures": Key(
        v.words, "default: all", example=["fraction", "interface", "domains", "length"]
    ),
    "analysis.integrals": Key(
        v.named(v.text, '{ moment = "x*u" }'), "each over the box", example={"moment": "x*u"}
    ),
    "analysis.probes": Key(
        v.named(v.listed(v.per_axis(v.number)), "{ centre = [0, 0, 0] }"),
        "the value of `of` at each point",
        example={"centre": [0, 0, 0]},
    ),
    "accuracy.target": Key(
        v.number, "the rms error wanted at the end, over the range", example=1e-3
    ),
    "accuracy.check": Key(
        v.choice("auto", "whole", "off"),
        "measure the error: auto, whole or off",
        example="auto",
        canonical=True,
    ),
    "solver.method": Key(
        v.choice(*METHODS), "fft, convolution or auto", example="auto", canonical=True
    ),
    "solver.kernel_tail": Key(
        v.positive, "weight that a convolution may omit; default: rounding", example=1e-10
    ),
    "solver.precision": Key(PRECISION, "float64 or float32", "float64", canonical=True),
    "solver.process_grid": Key(
        v.listed(v.per_axis(v.whole(1))),
        "ranks along y and z; default: chosen for you",
        example=[8, 8],
        canonical=True,
    ),
}

# The keys under [fields.NAME]. Their defaults depend on one another, and are the model's to choose.
FIELD_KEYS = {
    "count": Key(
        v.member_count, 'makes it a family of so many members, or "auto"', example=8, canonical=True
    ),
    "remap": Key(
        v.flag, "a family: grains change members before they merge", example=True, canonical=True
    ),
    **{
        name.removeprefix("equation."): replace(key, default=None, example=key.shown)
        for name, key in KEYS.items()
        if name.startswith("equation.")
    },
    "reaction": Key(v.text, "in the fields, x, y, z, t", example="0"),
    "conserved": Key(v.flag, "with [energy]: Cahn-Hilliard", example=True, canonical=True),
    "gradient": Key(v.per_axis(v.number), "with [energy]: the weight of |∇|²/2", example=1),
    "mobility": Key(v.formula, "with [energy]: the rate of descent", example=1),
    **{name: key for name, key in KEYS.items() if name.startswith("initial.")},
}

NAMED = ("parameters", "definitions")
"""The sections whose keys are names of the user's own."""
SECTIONS = (
    *("parameters", "definitions", "grid", "equation", "initial", "energy", "fields"),
    *("time", "accuracy", "output", "analysis", "solver"),
)


def key_of(name: str) -> Key:
    """The key that `time.step` or `fields.a.initial.seed` names."""
    return FIELD_KEYS[name.split(".", 2)[2]] if name.startswith("fields.") else KEYS[name]
