"""The stored slices as an animation. It is a strip of frames that CSS moves, with no script."""

from collections.abc import Iterator

from sifrk_mpi.model.grid import AXES
from sifrk_mpi.output.results import Results
from sifrk_mpi.report.markup import Html, figure, note, section, tag
from sifrk_mpi.report.snapshots import plane, profiles, selection
from sifrk_mpi.report.subjects import holding, spread, subjects

MOST_PICTURES = 160
MOST_SIDE_BY_SIDE = 4
PIXELS = 320
SECONDS = (3, 16)  # of one showing, at least and at most
SECONDS_PER_FRAME = 0.12


def film_sections(results: Results) -> Iterator[Html]:
    if not results.slices:
        return
    grid, cut = results.grid, results.slices[-1].plane
    assert cut
    drawn = list(subjects(results, results.slices))[:MOST_SIDE_BY_SIDE]
    frames = holding(results.slices, *(subject.field for subject in drawn))
    axes = [axis for axis in range(grid.ndim) if axis != cut[0]]
    where = f"At {AXES[cut[0]]} = {cut[1]:g}."
    if len(axes) == 1:
        charts = (part for each in drawn for part in profiles(each, frames, grid, axes[0]))
        yield section("Slices", note(where), *charts)
    if len(axes) != 2:
        return
    shown = spread(frames, MOST_PICTURES // len(drawn))
    strip = []
    for frame in shown:
        pictures = (figure(plane(each, frame, grid, cut[0], PIXELS), each.name) for each in drawn)
        strip.append(tag("div", tag("h3", f"t = {frame.time:g}"), tag("div", *pictures)))
    seconds = min(max(SECONDS_PER_FRAME * len(shown), SECONDS[0]), SECONDS[1])
    timing = f"--frames:{len(shown)};--seconds:{seconds:.2f}s"
    screen = tag("div", tag("div", *strip, class_="strip", style=timing), class_="screen")
    directions = f" {AXES[axes[0]]} runs to the right and {AXES[axes[1]]} upwards."
    yield section(
        "Slices",
        note(where, directions, selection(shown, frames)),
        *(subject.legend() for subject in drawn),
        tag("p", _choice("play", checked=""), _choice("pause"), _choice("scroll"), class_="modes"),
        tag("div", screen, class_="film", style=f"max-width:{480 * len(drawn)}px"),
    )


def _choice(mode: str, **state: str) -> Html:
    return tag("label", tag("input", type="radio", name="mode", value=mode, **state), mode)
