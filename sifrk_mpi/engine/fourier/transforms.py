"""The transform that diagonalises one axis, one contiguous complex line at a time.

FFTW is fastest on those, so every boundary condition is made from them (Makhoul, 1980): a cosine
transform is the FFT of the reordered line followed by a butterfly of modes k and n - k, and a sine
transform is the cosine transform of the line with every other sign changed. Between a Neumann and
a Dirichlet wall the modes are quarter waves: point j is first multiplied by exp(-iπj/n), and mode
k pairs with n - 1 - k.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.engine.fourier.fftw import planned_fft
from sifrk_mpi.engine.memory import aligned, padded
from sifrk_mpi.jit import Callee, Code, Given, Pointer, Routine, Value, bind


@dataclass(frozen=True)
class AxisTransform:
    length: int
    walls: tuple[str, str] = ("periodic", "periodic")

    @property
    def has_walls(self) -> bool:
        return self.walls[0] != "periodic"

    @property
    def quarter_wave(self) -> bool:
        return self.walls[0] != self.walls[1]

    def mirror(self, modes: NDArray[Any]) -> NDArray[Any]:
        """The places at which the FFT of a real line holds the conjugates of these."""
        return np.asarray((-modes - self.quarter_wave) % self.length)

    def angles(self, modes: NDArray[Any]) -> NDArray[Any]:
        """The phase advance per cell, in [0, π], of the modes at these places in a line."""
        n = self.length
        if not self.has_walls:
            return np.asarray(2 * np.pi * np.minimum(modes, n - modes) / n)
        halves = modes + self.quarter_wave / 2
        return np.asarray(np.pi * (halves if self.walls[0] == "neumann" else n - halves) / n)

    def twiddles(self) -> NDArray[Any]:
        """w_k = exp(-iπk/2n): times the FFT of a reordered line, its cosine and sine sums."""
        halves = np.arange(self.length // 2 + 1) + self.quarter_wave / 2
        return np.asarray(np.exp(-0.5j * np.pi * self.has_walls * halves / self.length))

    def transform(
        self, dtype: np.dtype[Any], forward: bool, real: bool, packed: bool = False
    ) -> Routine:
        """A routine (source, target), unnormalised, that may spoil its source.

        With `real`, real and imaginary parts are transformed apart, as two real lines. Otherwise
        the butterfly is left out: a periodic axis often needs none, and the x axis has its own.
        `packed` lines follow one another without padding.
        """
        n, lines = self.length, dict.fromkeys(("source", "target"), Given(dtype))
        fft = planned_fft(n, dtype, forward, aligned=not packed or n * dtype.itemsize % 16 == 0)
        steps = []
        if self.has_walls:
            odd = self.walls[1] == "dirichlet"
            steps.append(bind(_reorder, **lines, n=n, odd=odd, forward=forward))
        if self.quarter_wave:
            phases = np.exp((-1j if forward else 1j) * np.pi * np.arange(n) / n)
            steps.append(bind(_shift_phase, **lines, **_cos_and_sin(phases, dtype), n=n))
        steps.append(fft)
        if real:
            tables = _cos_and_sin(self.twiddles() / np.sqrt(2), dtype)
            options = {"forward": forward, "quarter_wave": self.quarter_wave}
            steps.append(bind(_butterfly, **lines, **tables, n=n, **options))
        if steps == [fft]:
            return fft
        pitch, steps = padded(n, dtype), steps if forward else steps[::-1]
        return bind(_chain, **lines, spare=aligned((2, pitch), dtype), pitch=pitch, steps=steps)


def _cos_and_sin(phases: NDArray[Any], dtype: np.dtype[Any]) -> dict[str, NDArray[Any]]:
    """Each number twice, to multiply a real and an imaginary part."""
    phases = phases.astype(dtype)
    return {"cos": phases.real.repeat(2).view(dtype), "sin": phases.imag.repeat(2).view(dtype)}


def _chain(
    code: Code, source: Pointer, target: Pointer, spare: Pointer, pitch: Value, steps: list[Callee]
) -> None:
    lines = [source, *(spare + i % 2 * pitch for i in range(len(steps) - 1)), target]
    for i, step in enumerate(steps):
        step(lines[i], lines[i + 1])


def _reorder(
    code: Code, source: Pointer, target: Pointer, n: Value, *, odd: bool, forward: bool
) -> None:
    """Even points first, then the odd points backwards; negated if the upper wall is `odd`."""
    for j, width in code.vectors(0, n // 2, source.width):
        if forward:
            low, high = source.load(2 * j, width), source.load(2 * j + width, width)
            back = low.picked(range(2 * width - 1, 0, -2), high)
            target.store(j, low.picked(range(0, 2 * width, 2), high))
            target.store(n - j - width, -back if odd else back)
        else:
            front, back = source.load(j, width), source.load(n - j - width, width)
            back = -back if odd else back
            zipped = [place for i in range(width) for place in (i, 2 * width - 1 - i)]
            target.store(2 * j, front.picked(zipped[:width], back))
            target.store(2 * j + width, front.picked(zipped[width:], back))
    for j in code.range(n // 2, (n + 1) // 2):  # the last point of an odd line
        target.store(j if forward else 2 * j, source[2 * j if forward else j])


def _shift_phase(
    code: Code, source: Pointer, target: Pointer, cos: Pointer, sin: Pointer, n: Value
) -> None:
    for j, width in code.vectors(0, n, source.width):
        value = source.load(j, width)
        target.store(j, value * cos.load(j, width) + value.times_i() * sin.load(j, width))


def _butterfly(
    code: Code,
    source: Pointer,
    target: Pointer,
    cos: Pointer,
    sin: Pointer,
    n: Value,
    *,
    forward: bool,
    quarter_wave: bool,
) -> None:
    """The unitary map that takes a real line's V_k and its mirror to √2 (Re, -Im) of w_k V_k."""
    target.store(0, source[0])
    target.store(n // 2, source[n // 2])
    ends = n - int(quarter_wave)  # k and its mirror add up to this
    for k, width in code.vectors(int(not quarter_wave), (ends + 1) // 2, source.width):
        mirror = ends - k - (width - 1)
        a, b = source.load(k, width), source.load(mirror, width).reversed()
        c, s = cos.load(k, width), sin.load(k, width)
        if forward:
            even, odd = a + b, (a - b).times_i()
            a, b = c * even + s * odd, c * odd - s * even
        else:
            even, odd = c * a - s * b, (s * a + c * b).times_i()
            a, b = even - odd, even + odd
        target.store(k, a)
        target.store(mirror, b.reversed())
