"""The names in an output folder, and which of the files there are this program's."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

FORMAT_VERSION = 2
"""The newest. What version 1 can hold is still stored as version 1."""
PARTIAL = ".partial"
PROBE = ".probe-"
SUSPECT = ".suspect"
CASE_HEADER = "# Written by sifrk-mpi: the case of this run, with every default filled in."

Series = Literal["snapshot", "slice"]
SERIES: tuple[Series, ...] = ("snapshot", "slice")
_KINDS = (*SERIES, "checkpoint")

# What each file says near its start, in the order in which they may be removed.
_SIGNATURES = {
    "summary.json": b'"program": "sifrk-mpi"',
    "series.xdmf": b"Written by sifrk-mpi",
    "slices.xdmf": b"Written by sifrk-mpi",
    "analysis.csv": b"^time[,\n]",
    "analysis.h5": b"^\x89HDF",
    "history.csv": b"^step,time,dt,",
    "case.toml": CASE_HEADER.encode(),
}
_REPORT = {"report.html": b"sifrk-mpi"}
_ANALYSIS = ("analysis.csv", "analysis.h5")
_SET_ASIDE = re.compile(r"analysis-(of-run|[0-9]+)\.(csv|h5)")


@dataclass(frozen=True)
class Layout:
    root: Path

    @property
    def case(self) -> Path:
        return self.root / "case.toml"

    @property
    def history(self) -> Path:
        return self.root / "history.csv"

    @property
    def series(self) -> Path:
        return self.listing("snapshot")

    @property
    def summary(self) -> Path:
        return self.root / "summary.json"

    def listing(self, series: Series) -> Path:
        return self.root / ("series.xdmf" if series == "snapshot" else "slices.xdmf")

    def frame(self, series: Series, index: int) -> Path:
        return self.root / f"{series}s" / f"{series}-{index:06d}.h5"

    def checkpoint(self, step: int) -> Path:
        return self.root / "checkpoints" / f"checkpoint-{step:012d}.h5"

    def snapshots(self) -> dict[int, Path]:
        return self.numbered("snapshot")

    def slices(self) -> dict[int, Path]:
        return self.numbered("slice")

    def checkpoints(self) -> dict[int, Path]:
        return self.numbered("checkpoint")

    def numbered(self, kind: str, ending: str = "") -> dict[int, Path]:
        """The complete files of a kind by their number, oldest first."""
        folder = self.root / f"{kind}s"
        try:
            names = os.listdir(folder)  # glob would take a folder that it cannot read for empty
        except (FileNotFoundError, NotADirectoryError):
            return {}
        matches = (re.fullmatch(rf"{kind}-([0-9]{{6,}})\.h5{ending}", name) for name in names)
        return dict(sorted((int(match[1]), folder / match[0]) for match in matches if match))

    def folders(self) -> list[Path]:
        """Those that all ranks write into. A user may have linked any to another disk."""
        inner = (self.root / f"{kind}s" for kind in _KINDS)
        return [self.root, *filter(Path.is_dir, inner)]

    def results(self) -> list[Path]:
        """What this program wrote here, in an order of removal that a kill cannot spoil."""
        checkpoints = [*self.checkpoints().values(), *self.numbered("checkpoint", SUSPECT).values()]
        signed = [self.root / name for name in _SIGNATURES | _REPORT if self._is_ours(name)]
        frames = [path for series in SERIES for path in self.numbered(series).values()]
        names = os.listdir(self.root) if self.case in signed else []
        set_aside = [self.root / name for name in names if _SET_ASIDE.fullmatch(name)]
        return [*checkpoints, *set_aside, *signed, *frames]

    def foreign(self, analysed: bool) -> list[Path]:
        """Somebody else's files under the names that a run needs."""
        needed = (name for name in _SIGNATURES if analysed or name not in _ANALYSIS)
        paths = (self.root / name for name in needed if not self._is_ours(name))
        return [path for path in paths if path.exists()]

    def leftovers(self) -> list[Path]:
        """Unfinished writes, and the lock files that MPI-IO puts beside them."""
        patterns = [name + PARTIAL for name in _SIGNATURES]
        patterns += [f"{kind}s/*{kind}-*.h5{PARTIAL}*" for kind in _KINDS]
        patterns += [f"{folder}{PROBE}*" for folder in ("", *(f"{kind}s/" for kind in _KINDS))]
        return [path for pattern in patterns for path in self.root.glob(pattern)]

    def _is_ours(self, name: str) -> bool:
        path = self.root / name
        # Anybody's table may start with "time", so these count only beside a run's case.
        if not path.is_file() or (name in _ANALYSIS and not self._is_ours("case.toml")):
            return False
        with path.open("rb") as file:
            return re.search((_SIGNATURES | _REPORT)[name], file.read(1024)) is not None
