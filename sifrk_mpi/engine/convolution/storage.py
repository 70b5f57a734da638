"""One array of all components on a rank's block."""

import numpy as np

from sifrk_mpi.engine.convolution.layout import BlockLayout
from sifrk_mpi.engine.memory import aligned


class Block:
    """`cells` is [component, z, y, x]. In `rows`, x goes on to the end of its last cache line."""

    def __init__(self, layout: BlockLayout) -> None:
        flat = aligned((layout.components * layout.pitch,), layout.dtype)
        *others, nx = layout.shape
        shape = (layout.components, *others, layout.whole_lines(nx))
        strides = [stride * flat.itemsize for stride in (layout.pitch, *layout.strides)]
        self.rows = np.lib.stride_tricks.as_strided(flat, shape, strides)
        self.cells = self.rows[..., :nx]
        self.address: int = flat.ctypes.data
