"""Which part of the grid this rank holds."""

from collections.abc import Iterator, Sequence

from mpi4py import MPI
from mpi4py_fft.pencil import Pencil, Subcomm

from sifrk_mpi.core.arrays import Box
from sifrk_mpi.engine.fourier.decomposition import as_three_axes, ranks_along_z_and_y


def owned(pencil: Pencil, axis: int, unit: int = 1) -> range:
    start = pencil.substart[axis]
    return range(start * unit, (start + pencil.subshape[axis]) * unit)


def subranges(whole: range, size: int) -> Iterator[range]:
    return (whole[start : start + size] for start in range(0, len(whole), size))


class Pencils:
    """This rank's pencils. Neighbours along y have consecutive ranks, so they tend to share a node.

    In physical space it holds `planes` along z, `rows` along y and all of x. Once x is transformed
    it holds the same planes, all of y, and `x_modes`.
    """

    def __init__(
        self, comm: MPI.Intracomm, points: Sequence[int], process_grid: Sequence[int]
    ) -> None:
        self.ndim = len(points)
        self.shape = nz, ny, nx = as_three_axes(points, 1)
        self.ranks = ranks_along_z_and_y(process_grid)
        self._comms = Subcomm(comm, [*self.ranks, 1], reorder=False)
        self.along_z, self.along_y, _ = self._comms
        x_pencil = Pencil(self._comms, (nz, ny, nx // 2 + 1), axis=2)
        self.planes, self.rows = owned(x_pencil, 0), owned(x_pencil, 1)
        self.x_modes = owned(x_pencil.pencil(1), 2)

    def box(self, planes: range) -> Box:
        """This rank's part of some of its planes, as slices of the user's array."""
        z, y = slice(planes.start, planes.stop), slice(self.rows.start, self.rows.stop)
        x = slice(0, self.shape[2])
        return ((x,), (z, x), (z, y, x))[self.ndim - 1]

    def close(self) -> None:
        self._comms.destroy()
