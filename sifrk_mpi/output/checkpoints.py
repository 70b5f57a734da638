"""Checkpoints: the fields, with a record of everything else that resuming needs."""

from __future__ import annotations

import json
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np

from sifrk_mpi.core.arrays import Box, pieces
from sifrk_mpi.core.collective import on_each, on_root, on_this_host
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial import open_domain
from sifrk_mpi.initial.domain import Domain, labelled_file
from sifrk_mpi.initial.field import InitialField, Values, first_cell
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.output.checksum import MODULUS, stored_checksum
from sifrk_mpi.output.header import check_format, field_names, open_hdf5, record_name
from sifrk_mpi.output.layout import Layout
from sifrk_mpi.output.visibility import check_inputs

if TYPE_CHECKING:
    from mpi4py import MPI

KEPT = 2
_PIECE_CELLS = 2**18
_FAILURES = (OSError, RuntimeError, KeyError, ValueError, TypeError)  # as h5py reports them


@dataclass(frozen=True)
class Record:
    name: str
    case: str
    """The text of case.toml."""
    tableau: str | None
    """The text of the scheme's file, if it has one."""
    restart: dict[str, Any]
    snapshot_times: list[float]
    history_step: int
    """The step of the last row of history.csv."""
    extremes: Any
    """[least, greatest] so far; of a system, that of each field by its name."""
    phases: dict[str, float]
    write_seconds: float
    slice_times: list[float] = field(default_factory=list)
    analysis_times: list[float] = field(default_factory=list)
    analysis_row: dict[str, float] = field(default_factory=dict)
    """The latest."""

    def encode(self) -> bytes:
        """JSON without its empty entries, then a line with its CRC-32."""
        entries = {key: value for key, value in asdict(self).items() if value not in ([], {})}
        text = json.dumps(entries).encode()
        return b"%s\n%08x" % (text, zlib.crc32(text))

    @classmethod
    def decode(cls, data: bytes) -> Record:
        text, _, crc = data.rpartition(b"\n")
        if crc != b"%08x" % zlib.crc32(text):
            raise ValueError("its record fails its checksum")
        return cls(**json.loads(text))


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    step: int
    time: float
    checksum: int
    record: Record

    def fields(self, problem: Equations, comm: MPI.Intracomm) -> list[InitialField]:
        """Each component, as initial data for a solver. Their NaNs tell the domain."""
        extremes = problem.view.by_field(self.record.extremes)
        file = _LazyFile(self.path, on_this_host(comm), problem)
        return [
            _StoredField(file, name, (member,) if name in problem.families else (), extremes[name])
            for name, places in problem.fields.items()
            for member in range(len(places))
        ]


class _LazyFile:
    """Opened by the first read, where a solver tells all ranks of one rank's failure."""

    def __init__(self, path: Path, host: str, problem: Equations) -> None:
        self._path, self._host, self._problem = path, host, problem
        self._file: h5py.File | None = None
        self._domain: Domain | None = None

    def read(self, name: str, member: tuple[int, ...], box: Box) -> Values:
        if self._file is None and _has_its_file(self._problem.grid.domain):
            self._domain = open_domain(self._problem)
        with _read_errors(self._path, self._host):
            self._file = self._file or open_hdf5(self._path)
            values: Values = self._file[name][*member, *box]
        if self._domain and (changed := self._domain.inside(box) == np.isnan(values)).any():
            raise InputError(
                f"its file has changed since the run began, as in {first_cell(changed, box)};"
                " move it away to go on in the run's own domain, or start a new run",
                "grid.domain",
            )
        return values

    def close(self) -> None:
        if self._file:
            self._file.close()
        if self._domain:
            self._domain.close()


def _has_its_file(domain: Any) -> bool:
    """A resume compares a domain's file with the checkpoint, but does not need it."""
    try:
        paths = labelled_file(domain).paths if isinstance(domain, dict) else []
    except InputError:
        return False
    return any(path.exists() for path in paths)


class _StoredField(InitialField):
    def __init__(
        self, file: _LazyFile, name: str, member: tuple[int, ...], extremes: list[float]
    ) -> None:
        self._file, self._name, self._member = file, name, member
        self.known_range = extremes[0], extremes[1]  # saves the solver a pass over the file

    def read(self, box: Box) -> Values:
        return self._file.read(self._name, self._member, box)

    def close(self) -> None:
        self._file.close()


def newest_sound(
    comm: MPI.Intracomm, layout: Layout, warn: Callable[[str], None]
) -> Checkpoint | None:
    """The newest checkpoint that passes its checksums; None if there are none at all.

    One that cannot be read may well be sound, so that is an error and no reason to fall back.
    """
    paths = on_root(comm, lambda: list(layout.checkpoints().values()))
    faults: list[str] = []
    for path in reversed(paths):
        found = _verified(comm, path)
        if isinstance(found, Checkpoint):
            if faults:
                warning = f"{'; '.join(faults)}; falling back to {path.name}"
                on_root(comm, lambda: warn(warning))  # noqa: B023
            return found
        faults.append(f"{path} is damaged ({found})")
    if faults:
        advice = "start a new run from a snapshot, with --set initial.file=..."
        raise InputError(f"no checkpoint is sound: {'; '.join(faults)}; {advice}")
    return None


def _verified(comm: MPI.Intracomm, path: Path) -> Checkpoint | str:
    """The checkpoint, or what is wrong with it. Each rank sums a share of the fields."""

    def share() -> int:
        with _read_errors(path, on_this_host(comm)), open_hdf5(path) as file:
            return stored_checksum(file, islice(_places(file), comm.rank, None, comm.size))

    check_inputs(comm, [path])
    found = on_root(comm, lambda: _header(path, on_this_host(comm)))
    if isinstance(found, str):
        return found
    if comm.allreduce(on_each(comm, share)) % MODULUS != found.checksum:
        return "its field fails its checksum"
    return found


def _places(file: h5py.File) -> Iterator[tuple[int, Box]]:
    for number, name in enumerate(field_names(file)):
        for box in pieces(file[name].shape, _PIECE_CELLS):
            yield number, box


def _header(path: Path, host: str) -> Checkpoint | str:
    """This touches all of the file's metadata, so any later failure is one of reading."""
    try:
        with open_hdf5(path) as file:
            version = int(file.attrs["format_version"])
            check_format(path, version)
            record = Record.decode(file[record_name(version)][:].tobytes())
            step, time, checksum = (file.attrs[name] for name in ("step", "time", "checksum"))
            for name in field_names(file):
                file[name].id.get_offset()
            return Checkpoint(path, int(step), float(time), int(checksum), record)
    except InputError:
        raise
    except _FAILURES as error:
        if _system_error(error):
            raise _unreadable(path, host, error) from None
        return "it is cut short" if "truncated" in str(error) else str(error)


@contextmanager
def _read_errors(path: Path, host: str) -> Iterator[None]:
    try:
        yield
    except _FAILURES as error:
        raise _unreadable(path, host, error) from None


def _unreadable(path: Path, host: str, error: Exception) -> InputError:
    advice = "try again, or move it away to go on from the checkpoint before"
    return InputError(f"{path} cannot be read{host}: {_system_error(error) or error}; {advice}")


def _system_error(error: Exception) -> str | None:
    """What the operating system said, if it and not the file's content is at fault."""
    quoted = re.search(r"errno = (\d+)", str(error))
    number = getattr(error, "errno", None) or (quoted and int(quoted[1]))
    return os.strerror(number) if number else None
