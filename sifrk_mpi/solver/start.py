"""What a run starts from: the initial data, and on a resume how far it had come."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from mpi4py import MPI

from sifrk_mpi.core.arrays import Array, Box, pieces
from sifrk_mpi.core.collective import raise_together
from sifrk_mpi.initial import InitialField, open_components
from sifrk_mpi.initial.extent import survey
from sifrk_mpi.model.bounds.stabilization import Extent
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.stepping.timeline import Progress, Timeline

_PIECE_CELLS = 2**20


@contextmanager
def initial_data(initial: Any, problem: Equations, comm: MPI.Intracomm) -> Iterator["InitialData"]:
    """Collective: a fault that one rank finds is raised by all."""
    fields: Sequence[InitialField] = ()
    fault = None
    with ExitStack() as stack:
        try:
            fields = [stack.enter_context(closing(f)) for f in open_components(initial, problem)]
        except Exception as error:
            fault = error
        raise_together(fault, comm)
        yield InitialData(fields, problem, comm)


class InitialData:
    """Each component's `readers`, rescaled if it asks for that, and their `extent`."""

    def __init__(
        self, fields: Sequence[InitialField], problem: Equations, comm: MPI.Intracomm
    ) -> None:
        self.fields, self._comm = fields, comm
        self._fault: Exception | None = None
        reads = [partial(self._read, field) for field in fields]
        boxes = list(islice(pieces(problem.grid.shape, _PIECE_CELLS), comm.rank, None, comm.size))
        self.readers, self.extent = survey(
            fields, reads, problem, boxes, self._largest, comm.allgather
        )
        self.warnings = [warning for field in fields for warning in field.warnings]

    def raise_any_fault(self) -> None:
        raise_together(self._fault, self._comm)

    def _read(self, field: InitialField, box: Box) -> Array:
        """After a fault this rank reads zeros, to keep in step with the others."""
        if self._fault is None:
            try:
                return np.asarray(field.read(box), float)
            except Exception as fault:
                self._fault = fault
        return np.zeros(1)

    def _largest(self, values: Array) -> Array:
        self.raise_any_fault()
        self._comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        return values


def saved(progress: Progress, extent: Extent) -> dict[str, Any]:
    """For a checkpoint's `restart`. The extent is in it, since a run keeps its first bounds."""
    counts = asdict(progress)
    least, greatest = np.transpose(extent.ranges).squeeze().tolist()
    radii = {"data_radii": dict(extent.radii)} if extent.radii else {}
    return dict(counts.pop("timeline"), **counts, data_min=least, data_max=greatest, **radii)


def restored(restart: Mapping[str, Any]) -> tuple[Progress, Extent]:
    timeline = Timeline(float(restart["step"]), float(restart["anchor"]), int(restart["taken"]))
    progress = Progress(
        timeline,
        int(restart["step_count"]),
        float(restart["dt"]),
        int(restart["stage_evaluations"]),
        int(restart["rejected_steps"]),
    )
    least, greatest = (np.ravel(restart[end]).tolist() for end in ("data_min", "data_max"))
    return progress, Extent(tuple(zip(least, greatest, strict=True)), restart.get("data_radii", {}))
