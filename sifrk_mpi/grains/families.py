"""What is known of a family before a run: whether its grains can move, and the room they need."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

import numpy as np

from sifrk_mpi.analysis.blocks import moved
from sifrk_mpi.core import features
from sifrk_mpi.core.arrays import Array, Box, Range, box_shape, pieces
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.formula.tree import Node, evaluate, together
from sifrk_mpi.grains.hulls import hulls_of
from sifrk_mpi.grains.remapping import Colouring
from sifrk_mpi.initial import File, Voronoi, from_keys, open_components
from sifrk_mpi.initial.grains.adjacency import label_runs
from sifrk_mpi.initial.grains.members import BACKGROUND
from sifrk_mpi.model.equations import Component, Equations, features_of
from sifrk_mpi.model.grid import AXES

# A swap in one region leaves the rest of the box alone only if all terms are local.
_SERVED = features.BOX | {features.LAPLACE, features.SPECTRAL, features.SOURCE, features.DOMAIN}
# In units of the tails' length l and of l²/D. Gaps of 8 l gave errors near 1% of the mean volume.
_SAFE_GAP, _LEAST_GAP, _INTERVAL = 13, 8, 16
_SAMPLE_CELLS = 2**23
_PIECE_CELLS = 2**20


class Scales(NamedTuple):
    """Of a family's grains, in the problem's units."""

    level: float
    """Below this Σ |member| a cell is in no grain."""
    safe_gap: float
    """Grains of one member that are closer than this are moved."""
    least_gap: float
    """Closer than this, they feel each other, and may merge before the next look."""
    relaxation: float
    """The time in which a tail forms. No front moves much more than its width in that time."""
    in_steps: bool = False
    """Whether times are counted in steps, because the reaction does not tell the rates."""

    @property
    def interval(self) -> float:
        """The time from one look to the next, if only curvature moves the boundaries."""
        return _INTERVAL * self.relaxation


def tracked_families(
    problem: Equations, initial: Any = None, formulas: Mapping[str, Node] | None = None
) -> dict[str, bool]:
    """The families whose grains have numbers, and whether those grains move.

    Refuses `remap = true` where it cannot be, and grain(NAME) of another family in `formulas`.
    """
    given = problem.initial | (dict(initial) if isinstance(initial, Mapping) else {})
    tracked = {}
    for name in problem.counts:
        asked = problem.remap[name]
        if asked is None and not _are_labels(given[name]):
            for key, tree in (formulas or {}).items():
                if f"grain({name})" in tree.names:
                    cause = f"grain({name}) needs a start from voronoi or grains, or else"
                    raise InputError(f"{cause} fields.{name}.remap as true or false", key)
            continue
        obstacle = None if asked is False else _obstacle(problem, name)
        if asked and obstacle:
            raise InputError(f"grains cannot move, since {obstacle}", f"fields.{name}.remap")
        tracked[name] = asked is not False and not obstacle
    return tracked


def scales_of(problem: Equations, name: str, ranges: Sequence[Range]) -> Scales:
    """From the reaction's slopes in a grain. The other fields have these `ranges`.

    A member decays at the rate r in another's grain, so its tail falls as exp(-x/l), l = √(D/r),
    and about half as fast along boundaries. Half way across the safe gap it is near 0.01.
    """
    first, spacing = problem.components[problem.fields[name][0]], problem.grid.spacing
    diffusivity = max(first.operator.diffusivity)
    rate, height = max(_grain_state(problem, name, ranges, share) for share in (0, 0.5, 1))
    if first.is_fixed:
        return Scales(height / 2, 0.0, -math.inf, math.inf)
    if not (rate and diffusivity) or first.derivatives:
        return Scales(height / 2, _SAFE_GAP * max(spacing), _LEAST_GAP * max(spacing), 0.5, True)
    width = max(math.sqrt(diffusivity / rate), max(spacing) / 2)
    return Scales(height / 2, _SAFE_GAP * width, _LEAST_GAP * width, 1 / rate)


def members_needed(problem: Equations, name: str, initial: Any) -> int:
    """The count for a family that starts from `initial`. In `problem` it has 2 members or more."""
    if not _are_labels(initial):
        cause = '"auto" needs a start from voronoi, or from a file with grains = true'
        raise InputError(f"{cause}; give a number", f"fields.{name}.count")
    grid, ranges = problem.grid, []
    sample, data = _central_box(grid.shape, _SAMPLE_CELLS), dict(problem.initial, **{name: initial})
    with ExitStack() as stack:
        known = {each: 0.5 if data[each] is None else data[each] for each in data}
        fields = [stack.enter_context(closing(each)) for each in open_components(known, problem)]
        for field in fields:
            values = (
                field.known_range or field.rescale or field.read(_central_box(grid.shape, 2**16))
            )
            ranges.append(
                (float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None)))
            )
        read = fields[problem.fields[name][0]].grains.labels.read
        boxes = (moved(piece, sample, 1) for piece in pieces(box_shape(sample), _PIECE_CELLS))
        found = [label_runs(read(box), box) for box in boxes]
    labels = np.unique(np.concatenate([each for each, _ in found]))
    runs = [each._replace(parts=np.searchsorted(labels, own)[each.parts]) for own, each in found]
    hulls = hulls_of(runs, len(labels), grid)[0].only(labels != BACKGROUND)
    grains = np.arange(len(hulls.centres))
    safe_gap = scales_of(problem, name, ranges).safe_gap
    count = Colouring(hulls, grains, grains, range(0), safe_gap).enough_members()
    # A sample of a few large grains tells little. So many keep any neighbours well apart.
    return max(count, 1 if box_shape(sample) == grid.shape else 5 * grid.ndim)


def _central_box(shape: tuple[int, ...], cells: int) -> Box:
    sides = list(shape)
    while math.prod(sides) > cells:
        sides[sides.index(max(sides))] = max(sides) * 7 // 8
    return tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(shape, sides, strict=True))


def _are_labels(initial: Any) -> bool:
    with suppress(InputError):  # it comes up again when the data are opened
        initial = from_keys(initial) if isinstance(initial, Mapping) else initial
    return isinstance(initial, Voronoi) or (isinstance(initial, File) and initial.grains)


def _obstacle(problem: Equations, name: str) -> str | None:
    """Why swapping two members in a region would change the problem, if so."""
    first, *others = members = [problem.components[k] for k in problem.fields[name]]
    if feature := features.unserved(features_of(members), _SERVED):
        return f"remapping does not serve {feature}"
    if not (problem.members_alike and all(_same_terms(first, each) for each in others)):
        return "the members are not alike: a formula tells them apart by number"
    if not _is_symmetric(problem, problem.fields[name]):
        return "the members are not alike: a formula pairs them with those of another family"
    return None


def _same_terms(one: Component, other: Component) -> bool:
    terms = [(each.source, each.bounds, each.kappa, list(each.faces())) for each in (one, other)]
    return one.operator.equals(other.operator) and terms[0] == terms[1]


def _is_symmetric(problem: Equations, places: range) -> bool:
    """Whether, at random states, cycling this family's members alone cycles the reactions."""
    if len(problem.families) == 1:
        return True
    random, grid = np.random.default_rng(0), problem.grid
    order = np.arange(len(problem.components))
    order[places] = np.roll(order[places], 1)
    state, place = random.random((len(order), 256)) / 2, random.random((256, grid.ndim))
    place = (grid.lower + place * np.subtract(grid.upper, grid.lower)).T
    before, after = (_reactions(problem, each, place) for each in (state, state[order]))
    known = np.isfinite(before[order]) & np.isfinite(after)
    size = np.abs(after).max(axis=1, where=known, initial=0, keepdims=True)
    return bool(
        known.any(axis=1).all() and (abs(before[order] - after) <= 1e-9 * size)[known].all()
    )


def _grain_state(
    problem: Equations, name: str, ranges: Sequence[Range], share: float
) -> tuple[float, float]:
    """The slowest decay rate in a grain of the first member, and that member's value there.

    Other fields and the place are taken at this `share` of their ranges. (0, 1) if none is stable.
    """
    places, grid = problem.fields[name], problem.grid
    place = grid.lower + share * np.subtract(grid.upper, grid.lower)
    rest = np.array([low + share * (high - low) for low, high in ranges])
    rest[places] = 0
    heights = np.linspace(0, 4, 1025)[1:]
    states = np.repeat(rest[:, None], len(heights), axis=1)
    states[places[0]] = heights
    own = _reactions(problem, states, place)[places[0]]
    stable = np.flatnonzero((own[:-1] > 0) & (own[1:] <= 0))
    if not len(stable):
        return 0.0, 1.0
    at, step = stable[np.argmin(abs(heights[stable] - 1))], heights[0]
    rates = [(own[at] - own[at + 1]) / step]
    if len(places) > 1:
        states = states[:, [at + 1, at + 1]]
        states[places[1], 1] = step
        rates.append(-np.diff(_reactions(problem, states, place)[places[1]])[0] / step)
    # Rounded, so that the times of the looks are the same on every machine.
    rate = min(each for each in rates if each > 0)
    return float(f"{rate:.2g}"), float(heights[at + 1])


def _reactions(problem: Equations, states: Array, place: Array) -> Array:
    """[component, sample], at t = 0."""
    names = [each.name for each in problem.components]
    known = dict(zip(AXES, place, strict=False), t=np.float64(0)) | dict(
        zip(names, states, strict=True)
    )
    trees = [each.reaction for each in problem.components if isinstance(each.reaction, Node)]
    if len(trees) < len(names):
        return np.zeros(states.shape)
    return np.broadcast_to(evaluate(together(trees), known).reshape(len(trees), -1), states.shape)
