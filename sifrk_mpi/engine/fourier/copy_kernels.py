"""Kernels that bring a few columns of a matrix into the cache as lines, and put them back.

`rows` holds the address of each row. The columns are the `count` from `first` on.
"""

from sifrk_mpi.jit import Code, Pointer, Value, transposed


def copy_columns(
    code: Code,
    first: Value,
    count: Value,
    rows: Pointer,
    lines: Pointer,
    pitch: Value,
    n: Value,
    *,
    fetch: bool,
) -> None:
    """lines[i, j] is rows[j][first + i]."""
    for j, i, side in code.tiles(n, count, lines.width):
        outer = [lines.moved_to(rows[j + m]) + (first + i) for m in range(side)]
        inner = [lines + ((i + m) * pitch + j) for m in range(side)]
        sources, targets = (outer, inner) if fetch else (inner, outer)
        for target, value in zip(targets, _read_across(sources), strict=True):
            target.store(0, value)


def copy_pairs(
    code: Code,
    first: Value,
    count: Value,
    rows: Pointer,
    lines: Pointer,
    pitch: Value,
    n: Value,
    pairs: Pointer,
    twiddles: Pointer,
    *,
    walls: bool,
    quarter_wave: bool,
    fetch: bool,
) -> None:
    """lines[i] is the FFT of a + ib, whose real lines a and b have their modes k <= n/2 in
    rows[k], at the two places that pairs[first + i] names. Putting them back doubles them.

    Between walls the real and imaginary parts in the rows are the cosine mode k and its mirror.
    Quarter waves on an even line need one row less, and leave the last alone.
    """
    start = pairs[2 * first]
    partner = pairs[2 * first + 1] - start

    def copy_tile(k: Value, mirror: Value, i: Value, side: int) -> None:
        near = [lines + ((i + m) * pitch + k) for m in range(side)]
        far = [lines + ((i + m) * pitch + mirror) for m in range(side)]
        outer = [lines.moved_to(rows[k + m]) + (start + i) for m in range(side)]

        def rotated(value: Value, m: int) -> Value:
            if not walls:
                return value
            twiddle = twiddles[k + m]
            cos, sin = twiddle.shuffled([0]), twiddle.shuffled([1])
            return value * cos + value.times_i() * (-sin if fetch else sin)

        if fetch:
            v, w = [], []
            for m, row in enumerate(outer):
                a, ib = rotated(row.load(0, side), m), rotated(row.load(partner, side), m).times_i()
                v.append(a + ib)
                w.append((a - ib).conjugate())
            for line, value in zip(near + far, transposed(v) + transposed(w[::-1]), strict=True):
                line.store(0, value)
        else:
            v, w = _read_across(near), _read_across(far)[::-1]
            for m, row in enumerate(outer):
                row.store(0, rotated(v[m] + w[m].conjugate(), m))
                row.store(partner, rotated((w[m].conjugate() - v[m]).times_i(), m))

    if quarter_wave:
        for k, i, side in code.tiles((n + 1) // 2, count, lines.width):
            copy_tile(k, n - k - side, i, side)
        return
    zero = code.index(0)
    for i in code.range(0, count):
        copy_tile(zero, zero, i, 1)
    for k, i, side in code.tiles(n // 2, count, lines.width):
        copy_tile(k + 1, n - k - side, i, side)


def _read_across(lines: list[Pointer]) -> list[Value]:
    return transposed([line.load(0, len(lines)) for line in lines])


def copy_rows(
    code: Code,
    line: Pointer,
    i: Value,
    block: Pointer,
    n: Value,
    places: Pointer,
    plane: Pointer,
    strides: list[Value],
    components: Value,
    pitch: Value,
    *,
    fetch: bool,
) -> None:
    """The line's real and imaginary parts are two rows of a real block, at places[i] from `plane`.

    Components lie `pitch` apart in the line. `strides` are those of the block's components and
    planes.
    """
    for k in code.range(0, components):
        both, first = line + k * pitch, block + (k * strides[0] + plane[0] * strides[1])
        a, b = (first + places[2 * i + row] for row in (0, 1))
        for j, width in code.vectors(0, n, line.width):
            if not fetch:
                a.store(j, both.load(j, width).shuffled(range(0, 2 * width, 2)))
                b.store(j, both.load(j, width).shuffled(range(1, 2 * width, 2)))
            else:
                zipped = (lane + part for lane in range(width) for part in (0, width))
                both.store(j, a.load(j, width).shuffled(zipped, b.load(j, width)))
