"""A stored array as the grid sees it: its z, y and x, its channel and frame, its voxel size."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np

from sifrk_mpi.core.arrays import Array, Box, box_shape
from sifrk_mpi.core.text import brief, nearest
from sifrk_mpi.initial.formats.stored_array import (
    FileAxis,
    ReadOptions,
    StoredArray,
    file_error,
    read_errors,
)
from sifrk_mpi.initial.formats.units import ratio
from sifrk_mpi.model.grid import Grid

_NOUNS = {"c": "channels", "s": "colour channels", "t": "time frames"}
_KEYS = {"c": "channel", "s": "channel", "t": "frame"}
_SPATIAL = "zyx?"


class GridView:
    """`shape` is the grid's, or None if the grid is to follow the file.

    A `family` takes its members from the channels, or from a first axis that the grid lacks.
    """

    def __init__(
        self,
        stored: StoredArray,
        name: str,
        options: ReadOptions,
        shape: tuple[int, ...] | None,
        family: bool,
    ) -> None:
        self._stored, self._name, self._shape = stored, name, shape
        self.close = stored.close
        self.warnings = list(stored.warnings)
        if 0 in stored.shape or not stored.shape:
            raise file_error(name, f"holds no array of values; its shape is {stored.shape}")
        self._axes = list(stored.axes)
        if options.axes is None:
            self._guess_roles(options, family)
            self.warnings += [stored.order_warning] if stored.order_warning else []
        else:
            self._set_roles(options.axes)
        self._members = self._place("c") if family and options.channel is None else None
        self._fixed = self._fixed_indices(options)
        self._order = _spatial_order(self._axes)
        if len(self._order) > 3 or (shape and not fits(self._lengths(self._axes), shape)):
            raise file_error(name, self._shape_mismatch())

    @property
    def spatial(self) -> list[FileAxis]:
        """In z, y, x order."""
        return [self._axes[place] for place in self._order] or [FileAxis(1)]

    @property
    def members(self) -> int | None:
        return None if self._members is None else self._axes[self._members].length

    @property
    def samples(self) -> int:
        """Of a picture whose colours are read together; else 0."""
        place = self._place("s")
        return 0 if place is None or place in self._fixed else self._axes[place].length

    def read(self, box: Box, member: int) -> Array:
        """The box of the grid, with any `samples` as one more axis. Members count from 0."""
        picked = self._fixed | ({} if self._members is None else {self._members: member})
        parts = [
            slice(picked[place], picked[place] + 1) if place in picked else slice(0, axis.length)
            for place, axis in enumerate(self._axes)
        ]
        # The file may have axes of length one that the grid lacks, or the other way round.
        long = [place for place in self._order if self._axes[place].length > 1]
        wanted = [part for part, length in zip(box, self._shape or (), strict=True) if length > 1]
        falling = [place for place in long if self._axes[place].descending]
        for place, part in zip(long, wanted, strict=True):
            end = self._axes[place].length
            parts[place] = slice(end - part.stop, end - part.start) if place in falling else part
        with read_errors(self._name):
            values = np.flip(self._stored.read(tuple(parts)), tuple(falling))
        values = values.transpose(*long, *(k for k in range(len(parts)) if k not in long))
        return values.reshape((*box_shape(box), self.samples) if self.samples else box_shape(box))

    def _place(self, roles: str) -> int | None:
        return next((k for k, axis in enumerate(self._axes) if axis.role in roles), None)

    def _lengths(self, axes: Sequence[FileAxis]) -> tuple[int, ...]:
        return tuple(axes[place].length for place in _spatial_order(axes))

    def _with_role(self, place: int, role: str) -> list[FileAxis]:
        return [
            each._replace(role=role) if k == place else each for k, each in enumerate(self._axes)
        ]

    def _fits_with(self, place: int, role: str) -> bool:
        return bool(self._shape and fits(self._lengths(self._with_role(place, role)), self._shape))

    def _set_roles(self, given: str) -> None:
        """The letters may leave out the axes of length one, and a picture's colours."""
        every = range(len(self._axes))
        plain = [place for place in every if self._axes[place].role != "s"]
        for places in (every, plain, [k for k in plain if self._axes[k].length > 1]):
            if len(places) == len(given):
                roles = dict(zip(places, given, strict=True))
                for place, axis in enumerate(self._axes):
                    role = roles.get(place, "s" if axis.role == "s" else "?")
                    role = "s" if (axis.role, role) == ("s", "c") else role
                    self._axes[place] = axis._replace(role=role, descending=False)
                return
        cause = f"has the shape {self._stored.shape}, but axes names {len(given)} axes"
        raise file_error(self._name, cause, "axes")

    def _guess_roles(self, options: ReadOptions, family: bool) -> None:
        """Finds the frames and channels that the case speaks of among axes without a name."""
        needed = sum(n > 1 for n in self._shape) if self._shape else 1 if family else 2
        asked = {"t": options.frame is not None, "cs": options.channel is not None or family}
        for roles, is_asked in asked.items():
            free = [k for k, axis in enumerate(self._axes) if axis.role == "?" and axis.length > 1]
            spare = sum(length > 1 for length in self._lengths(self._axes)) > needed
            if is_asked and free and spare and self._place(roles) is None:
                first, last = free[0], free[-1]
                # Frames and members come first. Channels may come last, as in an image.
                is_last = roles == "cs" and not family and not self._fits_with(first, "c")
                is_last &= self._axes[last].length < self._axes[first].length or bool(self._shape)
                self._axes = self._with_role(last if is_last else first, roles[0])
        # Programs often file a stack's planes under channels or frames.
        for place, axis in enumerate(self._axes):
            is_unused = axis.role in _KEYS and not asked["t" if axis.role == "t" else "cs"]
            if is_unused and axis.length > 1 and self._fits_with(place, "?"):
                self._axes = self._with_role(place, "?")
                self.warnings.append(
                    f"records {axis.length} {_NOUNS[axis.role]}, which are taken as an axis of the"
                    f' grid; if that is meant, say so with axes = "{self._letters()}"'
                )

    def _letters(self) -> str:
        """The present roles of the axes longer than 1, as `axes` would give them."""
        long = [place for place in _spatial_order(self._axes) if self._axes[place].length > 1]
        roles = dict(zip(long[::-1], "xyzct", strict=False))
        axes = enumerate(self._axes)
        return "".join(roles.get(k, axis.role) for k, axis in axes if axis.length > 1).strip("s")

    def _fixed_indices(self, options: ReadOptions) -> dict[int, int]:
        """The index on each axis of channels or frames."""
        fixed = {}
        for key, roles, given in (
            ("frame", "t", options.frame),
            ("channel", "cs", options.channel),
        ):
            places = [k for k, axis in enumerate(self._axes) if axis.role in roles]
            places = [k for k in places if self._axes[k].length > 1 and k != self._members]
            if not places and given not in (None, 0, -1):
                cause = f"has no {_NOUNS[roles[0]]}; remove {key}, or mark them with axes"
                raise file_error(self._name, cause, key)
            if len(places) > 1:  # the key goes to the channels, and each is a picture
                places = [k for k in places if self._axes[k].role != "s"]
            for place in places:
                if given is not None or self._axes[place].role != "s":
                    fixed[place] = self._index(self._axes[place], key, given)
            if len(places) > 1:
                raise file_error(
                    self._name, f"has two axes of {_NOUNS[roles[0]]}; give axes", "axes"
                )
        return fixed

    def _index(self, axis: FileAxis, key: str, given: int | str | None) -> int:
        colours = ("red", "green", "blue") if axis.length > 2 else ("grey",)
        samples = (*colours, "alpha")[: axis.length] if axis.role == "s" else ()
        for known in (axis.names, samples):
            if isinstance(given, str) and given in known:
                return known.index(given)
        names = [name for name in axis.names or samples if name]
        if isinstance(given, int | np.integer) and -axis.length <= given < axis.length:
            return int(given) % axis.length
        found = f"has {axis.length} {_NOUNS[axis.role]}"
        advice = f"choose one with {key} = 0 to {axis.length - 1}"
        if names:
            found += f" ({', '.join(names[:12])})"
            advice += ", or by name"
        if given is None and axis.length > 1 and len(_spatial_order(self._axes)) < 3:
            roles = "".join(a.role for a in self._axes if a.length > 1 and a.role != "s")
            if set(roles) == {axis.role, "x", "y"}:
                advice += f'; if they are planes, give axes = "{roles.replace(axis.role, "z")}"'
        if isinstance(given, str) and names and "?" in (hint := nearest(given, names)):
            advice = hint
        if given is not None:
            found += f", and {brief(given)} is none of them"
        raise file_error(self._name, f"{found}; {advice}", key)

    def _shape_mismatch(self) -> str:
        found, shape = self._lengths(self._axes), self._shape
        cause = f"has the shape {found}"
        if self._order != sorted(self._order):
            cause += f" in the order [{', '.join('zyx'[-len(found) :])}]"
        if shape:
            cause += f", but the grid has [{', '.join('zyx'[-len(shape) :])}] = {shape}"
        if len(found) > 3:
            cause += '; a grid has three axes at most, so mark the others, as axes = "tzyx"'
        else:
            cause += f"; to use it, set grid.points = {list(points(self.spatial))}"
        if shape and all(self._axes[k].role == "?" for k in self._order):
            sides = dict(zip("zyx"[-len(shape) :], shape, strict=True))
            orders = [p for p in permutations(sides) if tuple(map(sides.get, p)) == found]
            if orders and len(found) == sum(axis.length > 1 for axis in self._axes):
                cause += f', or if it is indexed that way, axes = "{"".join(orders[-1])}"'
        free = [place for place in self._order if self._axes[place].role == "?"]
        if free and self._fits_with(free[0], "c"):
            cause += "; if its first axis holds channels or frames, give channel or frame"
        elif free and self._fits_with(free[-1], "c"):
            cause += "; if its last axis holds channels, give channel"
        return cause + "".join(f"; it {each}" for each in self._stored.warnings)


def fits(found: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Extra axes of length one do no harm."""
    return [n for n in found if n != 1] == [n for n in shape if n != 1]


def points(spatial: Sequence[FileAxis]) -> tuple[int, ...]:
    """In x, y, z order. A single layer counts as two-dimensional."""
    lengths = [axis.length for axis in spatial[::-1]]
    while len(lengths) > 1 and lengths[-1] == 1:
        lengths.pop()
    return tuple(lengths)


def _spatial_order(axes: Sequence[FileAxis]) -> list[int]:
    """The places of z, y and x. Axes without a name take the letters that are left, in order."""
    named = {axis.role: place for place, axis in enumerate(axes) if axis.role in "zyx"}
    free = [place for place, axis in enumerate(axes) if axis.role == "?" and axis.length > 1]
    count = sum(axis.role in "zyx" for axis in axes) + len(free)
    if count > 3 or count > len(named) + len(free):
        return [k for k, axis in enumerate(axes) if axis.role in _SPATIAL and axis.length > 1]
    named |= zip([letter for letter in "xyz" if letter not in named], free[::-1], strict=False)
    return [named[letter] for letter in "zyx" if letter in named]


def voxel_size(spatial: Sequence[FileAxis]) -> list[float | None]:
    """In x, y, z order and in the unit of x; None where it is not known."""
    axes = spatial[::-1]
    unit = next((axis.unit for axis in axes if axis.unit), "")
    sizes = [(axis.step or 0) * (ratio(axis.unit, unit) or 0) for axis in axes]
    return [float(f"{size:.15g}") if 0 < size < np.inf else None for size in sizes]


def distortion(spatial: Sequence[FileAxis], grid: Grid) -> list[str]:
    """A warning if the cells have another shape than the voxels. Their scale is the user's."""
    long = [axis for axis in spatial[::-1] if axis.length > 1]
    is_default_box = set(grid.upper) == {1.0}
    if is_default_box and all(axis.step for axis in long) and not all(voxel_size(long)):
        units = ", ".join(repr(axis.unit[:30]) for axis in long)
        return [f"has axes in {units}, which cannot be compared; give its size as grid.upper"]
    along = [axis for axis, count in enumerate(grid.points) if count > 1]
    found = zip(voxel_size(spatial), spatial[::-1], strict=True)
    sizes = dict(zip(along, (size for size, axis in found if axis.length > 1), strict=True))
    known = {axis: size for axis, size in sizes.items() if size}
    counts, cells = np.take(grid.points, list(known)), np.take(grid.spacing, list(known))
    # The box may also end on the first and last sample.
    for spans in (counts, counts - 1):
        scales = cells * counts / (spans * list(known.values()))
        if len(known) < 2 or np.ptp(scales) <= 0.01 * scales.min():
            return []
    upper = [
        grid.lower[axis] + grid.points[axis] * known[axis] if axis in known else grid.upper[axis]
        for axis in range(grid.ndim)
    ]
    voxel, cell = (" × ".join(f"{size:.4g}" for size in each) for each in (known.values(), cells))
    return [
        f"records voxels of {voxel}, but the grid's cells are {cell}, so its shapes are distorted;"
        f" to keep them, set grid.upper = [{', '.join(f'{end:.7g}' for end in upper)}]"
    ]
