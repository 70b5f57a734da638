"""How far a run has come. With the field, that is all it needs to go on as if never stopped."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from sifrk_mpi.guard.guard import Alarm
from sifrk_mpi.model.bounds.stabilization import Extent
from sifrk_mpi.stepping.timeline import Progress, Timeline


def saved(progress: Progress, extent: Extent, alarms: Sequence[Alarm]) -> dict[str, Any]:
    """A checkpoint's `restart`. The extent is in it, since a run keeps its first bounds."""
    counts = asdict(progress)
    least, greatest = np.transpose(extent.ranges).squeeze().tolist()
    radii = {"data_radii": dict(extent.radii)} if extent.radii else {}
    data = {"data_min": least, "data_max": greatest, **radii}
    return dict(counts.pop("timeline"), **counts, **data, alarms=list(map(asdict, alarms)))


def earlier_alarms(restart: Mapping[str, Any]) -> list[Alarm]:
    return [Alarm(**each) for each in restart.get("alarms", ())]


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
