"""The report's sections about stored fields: profiles, cuts, 3D views, and the slices' film."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.figure import Figure

from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.output.results import Results, Snapshot
from sifrk_mpi.report import charts, pictures
from sifrk_mpi.report.markup import Html, figure, image, note, section, tag
from sifrk_mpi.report.subjects import Grains, Subject, Values, holding, spread, subjects

MOST_SLICED = 120
MOST_PROFILES = 12
MOST_RENDERED = 5
MOST_SOLIDS = 4
PROFILE_CELLS = 4096
FILM_PICTURES = 160  # at most
FILM_SIDE_BY_SIDE = 4
FILM_PIXELS = 320
FILM_SECONDS = (3, 16)  # at least and at most
SECONDS_PER_FRAME = 0.12


def snapshot_sections(results: Results) -> Iterator[Html]:
    grid, frames = results.grid, [results.snapshot(index) for index in range(len(results.times))]
    if not frames:
        yield section("Snapshots", note("No snapshot has been written yet."))
        return
    drawn = list(subjects(results, frames))
    for place, subject in enumerate(drawn):
        own = holding(frames, subject.field)
        of = f" of {subject.name}" if len(drawn) > 1 else ""
        if grid.ndim == 1:
            yield section(f"Snapshots{of}", *_profiles(subject, own, grid, 0))
            continue
        if grid.ndim == 3 and place < MOST_SOLIDS:
            shown = spread(own, MOST_RENDERED if len(drawn) == 1 or place == 0 else 2)
            if isinstance(subject, Grains):
                yield section(f"Grains{of}", *_grains(subject, shown, grid))
            elif grid.domain is not None:
                yield section(f"Surface{of}", *_surface(subject, shown, grid))
            else:
                yield section(f"Interface{of}", *_interface(subject, shown, grid))
        most = max(MOST_SLICED // len(drawn) ** 2, 6)
        yield section(f"Snapshots{of}", *_cuts(subject, own, grid, most))


def film_sections(results: Results) -> Iterator[Html]:
    """The stored slices as a strip of frames that CSS moves, with no script."""
    if not results.slices:
        return
    grid, cut = results.grid, results.slices[-1].plane
    assert cut
    drawn = list(subjects(results, results.slices))[:FILM_SIDE_BY_SIDE]
    frames = holding(results.slices, *(subject.field for subject in drawn))
    axes = [axis for axis in range(grid.ndim) if axis != cut[0]]
    where = f"At {AXES[cut[0]]} = {cut[1]:g}."
    if len(axes) == 1:
        charts = (part for each in drawn for part in _profiles(each, frames, grid, axes[0]))
        yield section("Slices", note(where), *charts)
    if len(axes) != 2:
        return
    shown = spread(frames, FILM_PICTURES // len(drawn))
    strip = []
    for frame in shown:
        views = (
            figure(_plane(each, frame, grid, cut[0], FILM_PIXELS), each.name) for each in drawn
        )
        strip.append(tag("div", tag("h3", f"t = {frame.time:g}"), tag("div", *views)))
    seconds = min(max(SECONDS_PER_FRAME * len(shown), FILM_SECONDS[0]), FILM_SECONDS[1])
    timing = f"--frames:{len(shown)};--seconds:{seconds:.2f}s"
    screen = tag("div", tag("div", *strip, class_="strip", style=timing), class_="screen")
    directions = f" {AXES[axes[0]]} runs to the right and {AXES[axes[1]]} upwards."
    yield section(
        "Slices",
        note(where, directions, _selection(shown, frames)),
        *(subject.legend() for subject in drawn),
        tag("p", _choice("play", checked=""), _choice("pause"), _choice("scroll"), class_="modes"),
        tag("div", screen, class_="film", style=f"max-width:{480 * len(drawn)}px"),
    )


def _choice(mode: str, **state: str) -> Html:
    return tag("label", tag("input", type="radio", name="mode", value=mode, **state), mode)


def _selection(shown: Sequence[Snapshot], frames: Sequence[Snapshot]) -> str:
    if len(shown) == len(frames):
        return ""
    return f" Shown: {len(shown)} of {len(frames):,} times, evenly spread."


def _profiles(subject: Subject, frames: Sequence[Snapshot], grid: Grid, axis: int) -> list[Html]:
    """One curve for each time, of frames that are a line of cells along `axis`."""
    shown, line = spread(frames, MOST_PROFILES), pictures.thinned(grid.points[axis], PROFILE_CELLS)
    cells = tuple(line if each == axis else 0 for each in range(grid.ndim))[::-1]
    curves = {f"t = {frame.time:g}": subject.read(frame, cells) for frame in shown}
    chart = charts.profiles(AXES[axis], grid.coordinates()[axis].ravel()[line], curves)
    what = subject.name
    if isinstance(subject, Grains):
        what = f"The {subject.meaning} of {what}"
    what += f" against {AXES[axis]}"
    return [note(f"{what}.", _selection(shown, frames)), image(chart, "svg+xml", what)]


def _plane(subject: Subject, frame: Snapshot, grid: Grid, fixed: int | None, pixels: int) -> Html:
    """A picture through the middle of the axis `fixed`."""
    across, up = (axis for axis in range(grid.ndim) if axis != fixed)
    cells = [
        frame.shape[-1 - axis] // 2 if axis == fixed else pictures.thinned(points, pixels)
        for axis, points in enumerate(grid.points)
    ]
    sides = pictures.drawn_sides(grid)
    width, height = sides[[across, up]] / (sides[[across, up]].max() if frame.plane else 1)
    return image(
        subject.png(frame, tuple(cells[::-1])),
        "png",
        f"{subject.name} in the {AXES[across]}–{AXES[up]} plane, t = {frame.time:g}",
        style=f"aspect-ratio:{width / height:.4f};width:{100 * width:.2f}%",
    )


def _interface(subject: Values, frames: Sequence[Snapshot], grid: Grid) -> list[Html]:
    level, name = sum(subject.limits) / 2, subject.name
    views, phase = [], 0
    for frame, pixels in _newest_first(frames):
        volume = subject.read(frame, pictures.VOLUME_CELLS)
        phase = phase or pictures.smaller_phase(volume, level)
        view = pictures.interface_figure(volume, grid, subject.limits, phase, pixels)
        caption = f"t = {frame.time:g}"
        caption += "" if volume.min() <= level < volume.max() else ", no interface"
        views.append(_captioned(view, "interface", caption))
    side = f"{name} {'>' if phase > 0 else '<'} {level:g}"
    text = f"The surface {name} = {level:g}, with the side {side} solid."
    return [note(text, _thinning(volume.shape, grid)), _arranged(views)]


def _surface(subject: Values, frames: Sequence[Snapshot], grid: Grid) -> list[Html]:
    views = []
    for frame, pixels in _newest_first(frames):
        volume = subject.read(frame, pictures.VOLUME_CELLS)
        view = pictures.domain_figure(volume, grid, subject.limits, pixels)
        views.append(_captioned(view, "domain", f"t = {frame.time:g}"))
    text = f"The domain as a solid body, coloured by {subject.name}."
    return [note(text, _thinning(volume.shape, grid)), subject.legend(), _arranged(views)]


def _grains(subject: Grains, frames: Sequence[Snapshot], grid: Grid) -> list[Html]:
    views = []
    for frame, pixels in _newest_first(frames):
        numbers, solid = subject.numbers(frame, pictures.GRAIN_CELLS)
        view = pictures.grains_figure(numbers, solid, grid, pixels)
        views.append(_captioned(view, "grains", f"t = {frame.time:g}"))
    text = f"The colour tells the {subject.meaning}."
    return [note(text, _thinning(numbers.shape, grid)), _arranged(views)]


def _newest_first(frames: Sequence[Snapshot]) -> list[tuple[Snapshot, int]]:
    """Each frame with the width of its picture."""
    *earlier, last = frames
    return [(last, 800), *((frame, 800 if len(earlier) == 1 else 380) for frame in earlier)]


def _captioned(view: Figure, what: str, caption: str) -> Html:
    data = pictures.saved(view, "webp", pil_kwargs={"quality": 88})
    return figure(image(data, "webp", f"3D view of the {what}, {caption}"), caption)


def _arranged(views: Sequence[Html]) -> Html:
    return tag("div", tag("div", *views[1:], class_="earlier"), views[0], class_="views")


def _thinning(shape: tuple[int, ...], grid: Grid) -> str:
    cells = " × ".join(map(str, shape[::-1]))
    return "" if shape == grid.shape else f" Drawn from {cells} evenly spaced cells."


def _cuts(subject: Subject, frames: Sequence[Snapshot], grid: Grid, most: int) -> list[Html]:
    shown = spread(frames, most)
    pixels = 512 if len(shown) <= 24 else 256
    cards = []
    for frame in shown:
        if grid.ndim == 3:
            cuts = ((2, "x–y"), (1, "x–z"), (0, "y–z"))
            planes = [figure(_plane(subject, frame, grid, at, pixels), name) for at, name in cuts]
        else:
            planes = [_plane(subject, frame, grid, None, pixels)]
        time = tag("h3", f"t = {frame.time:g}")
        cards.append(tag("div", time, tag("div", *planes), class_="snapshot"))
    return [
        note(_orientation(grid), subject.outside if grid.domain else "", _selection(shown, frames)),
        subject.legend(),
        tag("div", *cards, class_=f"slices axes{grid.ndim}"),
    ]


def _orientation(grid: Grid) -> str:
    ends = zip("xyz", grid.lower, grid.upper, strict=False)
    box = ", ".join(f"{axis} from {low:g} to {high:g}" for axis, low, high in ends)
    sides = np.subtract(grid.upper, grid.lower)
    if sides.max() > pictures.LONGEST_ASPECT * sides.min():
        box += "; thin sides are stretched"
    if grid.ndim == 2:
        return f"x runs to the right and y upwards ({box})."
    return (
        "Slices through the middle of the box. In each, the first axis runs to the right"
        f" and the second upwards ({box})."
    )
