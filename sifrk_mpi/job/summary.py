"""What is measured about a run, and the summary.json that tells of it."""

import os
import statistics
from collections import deque
from typing import Any

from mpi4py import MPI

from sifrk_mpi.case import Case
from sifrk_mpi.job.memory import peak_bytes
from sifrk_mpi.job.versions import versions
from sifrk_mpi.output.checkpoints import Record
from sifrk_mpi.output.fields import PARALLEL
from sifrk_mpi.output.layout import FORMAT_VERSION
from sifrk_mpi.solver.solver import Solver
from sifrk_mpi.solver.state import State

# How far rounding may carry u past a bound, relative to the larger bound.
_ROUNDING = {"float64": 1e-10, "float32": 1e-4}
_TIMED_STEPS = 10_001


class Summary:
    def __init__(
        self, case: Case, solver: Solver, setup_seconds: float, past: Record | None
    ) -> None:
        self._case, self._solver, self._setup_seconds = case, solver, setup_seconds
        self._past_phases = past.phases if past else {}
        self._oversubscribed = _oversubscribed(solver.comm)
        self._versions = solver.comm.bcast(versions() if solver.comm.rank == 0 else None)
        self._slack = _ROUNDING[case.options.precision] * max(map(abs, solver.bounds))
        self.step_seconds: deque[float] = deque(maxlen=_TIMED_STEPS)
        self.extremes = past.extremes if past else [solver.state.min, solver.state.max]
        self.output_seconds = 0.0
        self.checkpoint_step = solver.step_count if past else None
        self.peak_memory = 0
        self.gather()

    @property
    def bound_exceeded(self) -> bool:
        low, high = self._solver.bounds
        return bool(self.extremes[0] < low - self._slack or self.extremes[1] > high + self._slack)

    @property
    def seconds_per_step(self) -> float | None:
        return statistics.median(self.step_seconds) if self.step_seconds else None

    def observe(self, state: State) -> None:
        self.extremes = [min(self.extremes[0], state.min), max(self.extremes[1], state.max)]

    def gather(self) -> None:
        """Bring the figures over all ranks up to date. Collective."""
        comm = self._solver.comm
        own = self._solver.timings | {"output": self.output_seconds}
        self.phases: dict[str, float] = {
            phase: self._past_phases.get(phase, 0.0) + comm.allreduce(own[phase]) / comm.size
            for phase in own
        }
        self.peak_memory = max(self.peak_memory, comm.allreduce(peak_bytes()))

    def table(self, status: str, message: str = "") -> dict[str, Any]:
        case, solver, grid = self._case, self._solver, self._case.problem.grid
        return {
            "program": "sifrk-mpi",
            "format_version": FORMAT_VERSION,
            "name": case.name,
            "status": status,
            "message": message,
            "steps": solver.step_count,
            "stage_evaluations": solver.stage_evaluations,
            "rejected_steps": solver.rejected_steps,
            "time": solver.time,
            "end": case.end,
            "checkpoint_step": self.checkpoint_step,
            "scheme": case.options.scheme.name,
            "precision": case.options.precision,
            "points": grid.points,
            "lower": grid.lower,
            "upper": grid.upper,
            "boundary": grid.boundary,
            "boundary_values": grid.boundary_values,
            "bounds": solver.bounds,
            "kappa": solver.kappa,
            "bound_guaranteed": solver.bound_guaranteed,
            "bound_reason": solver.bound_reason,
            "bound_exceeded": bool(self.bound_exceeded),
            "extremes": self.extremes,
            "warnings": solver.warnings,
            "ranks": solver.comm.size,
            "process_grid": solver.process_grid,
            "oversubscribed": self._oversubscribed,
            "hdf5": "parallel" if PARALLEL else "serial",
            "setup_seconds": self._setup_seconds,
            "seconds_per_step": self.seconds_per_step,
            "phases": self.phases,
            "peak_memory_bytes": self.peak_memory,
            "versions": self._versions,
        }


def _oversubscribed(comm: MPI.Intracomm) -> bool:
    """Whether some node has more ranks than processors for them."""
    affinity = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    crowded = len(node.allreduce(set(affinity(0)), set.union)) < node.size
    node.Free()
    return bool(comm.allreduce(crowded, MPI.LOR))
