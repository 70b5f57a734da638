"""What is measured about a run, and the summary.json that tells of it."""

import math
import os
import statistics
from collections import deque
from typing import Any

from mpi4py import MPI

from sifrk_mpi.case import Case
from sifrk_mpi.job.banner import warnings
from sifrk_mpi.job.memory import peak_bytes
from sifrk_mpi.job.porosity import counted
from sifrk_mpi.job.versions import versions
from sifrk_mpi.model.bounds.rounding import SLACK
from sifrk_mpi.output.checkpoints import Record
from sifrk_mpi.output.fields import PARALLEL
from sifrk_mpi.solver.solver import Solver
from sifrk_mpi.solver.state import State

_TIMED_STEPS = 10_001


class Summary:
    def __init__(
        self, case: Case, solver: Solver, setup_seconds: float, past: Record | None
    ) -> None:
        self._case, self._solver, self._setup_seconds = case, solver, setup_seconds
        self._past_phases = past.phases if past else {}
        self._nodes, self._ranks_here, self._oversubscribed = _placement(solver.comm)
        self._versions = solver.comm.bcast(versions() if solver.comm.rank == 0 else None)
        problem = solver.problem
        self._bounds = solver.setup.bounds_by_field(problem)
        self._bounded = _bounded_fields(solver)
        self.inside = counted(solver)
        """The domain's cells, by rank."""
        self.step_seconds: deque[float] = deque(maxlen=_TIMED_STEPS)
        self.extremes: dict[str, list[float]] = {
            name: [math.inf, -math.inf] for name in problem.fields
        }
        if past:
            self.extremes = problem.view.by_field(past.extremes)
        else:
            self.observe(solver.state)
        self.output_seconds = 0.0
        self.checkpoint_step = solver.step_count if past else None
        self.peak_memory = 0
        self.gather()

    @property
    def seconds_per_step(self) -> float | None:
        return statistics.median(self.step_seconds) if self.step_seconds else None

    def observe(self, state: State) -> None:
        for name, now in state.fields.items():
            least, most = self.extremes[name]
            self.extremes[name] = [min(least, now.min) + 0.0, max(most, now.max) + 0.0]

    def excess(self) -> str | None:
        """Tells of the first field that has left its bounds by more than rounding."""
        solver, rounding = self._solver, SLACK[self._case.options.precision]
        for name in self._bounded:
            (least, most), (low, high) = self.extremes[name], self._bounds[name]
            if (distance := max(low - least, most - high)) > rounding * max(-low, high):
                left = f"has left its bounds [{low:z.7g}, {high:z.7g}] by {distance:.3g}"
                defect = "this is a defect: " if solver.bound_guaranteed else ""
                return f"{name} {left}; {defect}{solver.bound_reason}"
        return None

    def gather(self) -> None:
        """Bring the figures over all ranks up to date. Collective."""
        comm = self._solver.comm
        own = self._solver.timings | {"output": self.output_seconds}
        self.phases: dict[str, float] = {
            phase: self._past_phases.get(phase, 0.0) + comm.allreduce(own[phase]) / comm.size
            for phase in own
        }
        self.peak_memory = max(self.peak_memory, comm.allreduce(peak_bytes(self._ranks_here)))

    def table(self, status: str, message: str = "") -> dict[str, Any]:
        case, solver, grid = self._case, self._solver, self._case.problem.grid
        return {
            "program": "sifrk-mpi",
            "format_version": case.problem.view.format_version,
            "name": case.name,
            "status": status,
            "message": message,
            "steps": solver.step_count,
            "stage_evaluations": solver.stage_evaluations,
            "rejected_steps": solver.rejected_steps,
            "time": solver.time,
            "end": case.end,
            "stop_when": case.stop_when,
            "checkpoint_step": self.checkpoint_step,
            "scheme": case.options.scheme.name,
            "method": solver.method,
            "precision": case.options.precision,
            "points": grid.points,
            "lower": grid.lower,
            "upper": grid.upper,
            "boundary": grid.boundary,
            "boundary_values": grid.boundary_values,
            "domain": grid.domain,
            "porosity": sum(self.inside) / math.prod(grid.points) if self.inside else None,
            **self._by_field(),
            "bound_guaranteed": solver.bound_guaranteed,
            "bound_reason": solver.bound_reason,
            "bound_exceeded": self.excess() is not None,
            "step_limit": solver.step_limit,
            "accuracy": solver.accuracy,
            "warnings": warnings(self._case, solver.setup),
            "ranks": solver.comm.size,
            "nodes": self._nodes,
            "process_grid": solver.process_grid,
            "oversubscribed": self._oversubscribed,
            "hdf5": "parallel" if PARALLEL else "serial",
            "setup_seconds": self._setup_seconds,
            "accuracy_seconds": solver.check_seconds,
            "seconds_per_step": self.seconds_per_step,
            "phases": self.phases,
            "peak_memory_bytes": self.peak_memory,
            "versions": self._versions,
        }

    def _by_field(self) -> dict[str, Any]:
        problem = self._solver.problem
        kappas = self._solver.kappa_by_field
        fields: dict[str, dict[str, Any]] = {
            name: {
                "bounds": [end + 0.0 for end in self._bounds[name]],
                "bounds_claimed": name in self._bounded,
                "kappa": kappas[name],
                "extremes": self.extremes[name],
                "count": len(places) if name in problem.families else None,
            }
            for name, places in problem.fields.items()
        }
        return problem.view.summary(fields)


def _bounded_fields(solver: Solver) -> list[str]:
    """Those whose equation keeps their bounds. The others have only a working range."""
    problem, limits = solver.problem, solver.setup.stabilization.limits
    if any(each.source is not None for each in problem.components):
        return []
    return [
        name for name, places in problem.fields.items() if all(limits[k].invariant for k in places)
    ]


def _placement(comm: MPI.Intracomm) -> tuple[int, int, bool]:
    """The number of nodes, the ranks on this one, and whether any has more ranks than cores."""
    affinity = getattr(os, "sched_getaffinity", lambda _: range(os.cpu_count() or 1))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    first, size = node.rank == 0, node.size
    crowded = len(node.allreduce(set(affinity(0)), set.union)) < size
    node.Free()
    return comm.allreduce(int(first)), size, bool(comm.allreduce(crowded, MPI.LOR))
