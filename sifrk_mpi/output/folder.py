"""An output folder as the one rank that keeps its small files sees it."""

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.output.atomic import replace_text
from sifrk_mpi.output.checkpoints import KEPT
from sifrk_mpi.output.layout import SUSPECT, Layout, Series
from sifrk_mpi.output.lock import Lock
from sifrk_mpi.output.xdmf import series_text, step_text


class Folder:
    """A locked folder. If nothing gets written, releasing it leaves no trace."""

    def __init__(self, path: Path, say: Callable[[str], None]) -> None:
        self.layout = Layout(path)
        self._created: list[Path] = []
        self._described: dict[Path, str] = {}
        try:
            self._created = [each for each in (path, *path.parents) if not each.exists()]
            path.mkdir(parents=True, exist_ok=True)
            self.lock = Lock(path, say)
        except OSError as error:
            self._remove_if_empty()
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"the folder {path} cannot be written: {cause}") from None

    @classmethod
    def numbered(cls, parent: Path, name: str, say: Callable[[str], None]) -> "Folder":
        """A new folder `parent/NNN-name`, also if other jobs ask for one at the same moment."""
        created = [] if parent.exists() else [parent]
        taken = (path.name.partition("-")[0] for path in parent.glob("*-*"))
        for number in count(max((int(n) for n in taken if n.isdecimal()), default=0) + 1):
            path = parent / f"{number:03d}-{name}"
            try:
                path.mkdir(parents=True)
                break
            except OSError as error:
                if not path.exists():
                    cause = f"{error.strerror}; name another with --out"
                    raise InputError(f"the folder {path} cannot be written: {cause}") from None
        folder = cls(path, say)
        folder._created = [path, *created]
        return folder

    def release(self) -> None:
        self.lock.release()
        self._remove_if_empty()

    def clear(self) -> None:
        """Remove what this program wrote, and nothing else."""
        _remove([*self.layout.results(), *self.layout.leftovers()])

    def rewind(self, step: int, counts: Mapping[Series, int]) -> None:
        """Go back to the checkpoint at `step`, which knew of so many files of each series."""
        for at, path in self.layout.checkpoints().items():
            if at > step:  # It failed its checksums, but a bad link or cache could be to blame.
                path.replace(path.with_name(path.name + SUSPECT))
        for series, known in counts.items():
            _remove(path for index, path in self.layout.numbered(series).items() if index >= known)
        _remove(self.layout.leftovers())

    def prune_checkpoints(self) -> None:
        _remove(list(self.layout.checkpoints().values())[:-KEPT])

    def write_listing(self, series: Series, length: int) -> None:
        """List the first files of a series, except any that the user has removed or spoiled."""
        paths = [path for index, path in self.layout.numbered(series).items() if index < length]
        for path in set(paths).difference(self._described):
            with suppress(OSError, KeyError, RuntimeError):
                self._described[path] = step_text(path)
        listing = self.layout.listing(series)
        if length or listing.exists():
            replace_text(listing, series_text(self._described.get(path, "") for path in paths))

    def _remove_if_empty(self) -> None:
        with suppress(OSError):
            for path in self._created:
                path.rmdir()


def write_summary(layout: Layout, summary: dict[str, Any]) -> None:
    entries = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in summary.items())
    text = "{\n" + ",\n".join(entries) + "\n}\n"
    try:
        replace_text(layout.summary, text)
    except OSError:
        if summary["status"] != "failed":
            raise
        with layout.summary.open("r+") as file:  # on a full disk only the old blocks are left
            file.write(text)
            file.truncate()


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        path.unlink(missing_ok=True)
