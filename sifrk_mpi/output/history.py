"""history.csv: rows are appended in batches, and cut back when a run resumes."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.view import ScalarView
from sifrk_mpi.output.atomic import replace_text

_WHEN = ("step", "time", "dt")
_SCALAR = ScalarView().history_columns("u", has_energy=True)


def history_columns(problem: Equations) -> tuple[str, ...]:
    return problem.view.history_columns(problem.fields, problem.has_energy)


def kept_columns(path: Path, columns: tuple[str, ...]) -> tuple[str, ...]:
    """Those of `columns` that the file was begun with: an earlier version may have had fewer."""
    with path.open(encoding="utf-8", errors="replace") as file:
        names = tuple(file.readline().rstrip().split(","))
    return names if names[:3] == _WHEN and set(names) <= set(columns) else columns


def start_history(path: Path, columns: Sequence[str]) -> None:
    replace_text(path, ",".join(columns) + "\n")


def append_history(path: Path, rows: Iterable[Sequence[float]], sync: bool = False) -> None:
    lines = (f"{row[0]},{','.join(repr(float(each) + 0.0) for each in row[1:])}\n" for row in rows)
    data = memoryview("".join(lines).encode())
    with path.open("ab", buffering=0) as file:
        length = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
        except OSError:
            file.truncate(length)  # a full disk must not leave half a row
            raise
        if sync:
            os.fsync(file.fileno())


def cut_history(path: Path, step: int) -> int | None:
    """Drop the rows after `step`, and half a row. Returns the step of the last row kept."""
    last = None
    with path.open("r+b") as file:
        length = len(file.readline())
        for line in file:
            number = line.partition(b",")[0]
            if not (line.endswith(b"\n") and number.isdigit() and int(number) <= step):
                break
            length, last = length + len(line), int(number)
        file.truncate(length)
    return last


def read_history(path: Path) -> dict[str, NDArray[Any]]:
    """The columns of the complete rows; the last one may still be being written."""
    lines = path.read_text("utf-8", errors="replace").split("\n")[:-1] if path.exists() else []
    names, rows = lines[0].split(",") if lines else _SCALAR, lines[1:]
    if tuple(names[:3]) != _WHEN:
        raise ValueError("its header is gone")
    table = np.loadtxt(rows, delimiter=",", ndmin=2) if rows else np.empty((0, len(names)))
    columns = dict(zip(names, table.T.copy(), strict=True))
    return columns | {"step": columns["step"].astype(np.int64)}
