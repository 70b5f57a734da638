"""Whether a job may write into a folder. Nothing here removes anything."""

import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sifrk_mpi.case import Case
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import parse_toml
from sifrk_mpi.job.request import Request
from sifrk_mpi.job.timetable import same_time
from sifrk_mpi.output.checkpoints import Checkpoint
from sifrk_mpi.output.folder import Folder
from sifrk_mpi.output.layout import Layout
from sifrk_mpi.output.results import read_summary


def open_folder(request: Request, case: Case | None, say: Callable[[str], None]) -> Folder:
    if request.folder is None:
        assert case
        return Folder.numbered(Path("runs"), case.name, say)
    if case is None and not request.folder.is_dir():
        raise InputError(f"{request.folder} is no folder; name the output folder of a run")
    return Folder(request.folder, say)


def check_fresh_start(layout: Layout, case: Case | None, request: Request) -> Case:
    """The case, if starting it from time 0 in this folder destroys nothing unasked."""
    folder, results = layout.root, layout.results()
    if case is None:
        again = shlex.join(["sifrk-mpi", "run", str(layout.case), "--out", str(folder)])
        advice = f"to start it anew: {again} --overwrite" if results else "it is no run's folder"
        raise InputError(f"{folder} has no checkpoint; {advice}")
    if foreign := layout.foreign(analysed=case.analysis is not None):
        raise InputError(
            f"{foreign[0]} is not from a run of this program, and would be overwritten;"
            " choose another --out"
        )
    if results and not (request.overwrite or request.resume):
        raise InputError(
            f"{folder} holds results; add --resume to continue them or --overwrite to replace"
            " them, or choose another --out"
        )
    if request.resume and _summary(layout).get("checkpoint_step") is not None:
        raise InputError(
            f"{folder} holds results, but its checkpoints are gone; use --overwrite to replace"
            " the results, or choose another --out"
        )
    replaced = {path.resolve() for path in results}
    for source in replaced.intersection(path.resolve() for path in case.initial_files):
        cause = f"{source} is one of the results to be replaced; choose another --out"
        raise InputError(cause, "fields" if case.problem.is_system else "initial.file")
    return case


def finished_already(layout: Layout, case: Case, checkpoint: Checkpoint) -> str | None:
    """If the run has ended properly at the checkpoint and would again: how to extend it."""
    summary = _summary(layout)
    if (summary.get("status"), summary.get("steps")) != ("finished", checkpoint.step):
        return None
    if same_time(checkpoint.time, case.end):
        return "--set time.end=... would extend it"
    before = summary.get("stop_when"), parse_toml(checkpoint.record.case).get("parameters")
    if summary.get("message") and before == (case.stop_when, case.settings["parameters"]):
        return f"{summary['message']}, so --set time.stop_when=... would extend it"
    return None


def _summary(layout: Layout) -> dict[str, Any]:
    try:
        return read_summary(layout)
    except InputError:
        return {}
