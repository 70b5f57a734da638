"""A study's folder: `study.json`, and `ranks-N/` for each run that was asked for."""

import json
import re
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.output.atomic import replace_text

FORMAT_VERSION = 1
DESCRIPTION = "study.json"


@dataclass(frozen=True)
class Study:
    """What all runs in one folder have in common."""

    kind: str
    name: str
    steps: int
    shared_memory: bool
    settings: dict[str, Any]


@dataclass(frozen=True)
class RunFolder:
    """Where the run on one rank count keeps its files."""

    study: Path
    ranks: int

    @property
    def output(self) -> Path:
        return self.study / f"ranks-{self.ranks}"

    @property
    def log(self) -> Path:
        return self.output / "log.txt"

    @property
    def exit_status(self) -> Path:
        """Absent until the run has ended."""
        return self.output / "exit-status"

    def reserve(self) -> None:
        self.output.mkdir(exist_ok=True)
        self.exit_status.unlink(missing_ok=True)


def run_folders(folder: Path) -> list[RunFolder]:
    names = (re.fullmatch(r"ranks-([1-9][0-9]*)", path.name) for path in folder.iterdir())
    return [RunFolder(folder, ranks) for ranks in sorted(int(name[1]) for name in names if name)]


def read_study(folder: Path) -> Study:
    path = folder / DESCRIPTION
    try:
        fields = json.loads(path.read_bytes())
        version = int(fields.pop("format_version"))
        if version <= FORMAT_VERSION:
            return Study(**fields)
    except OSError as error:
        cause = f"{DESCRIPTION}: {error.strerror}"
        raise InputError(f"{folder} is not the folder of a scaling study ({cause})") from None
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, or not from this program") from None
    raise InputError(f"{path} has format {version}, which is newer than this program; upgrade it")


def start_or_join(folder: Path, study: Study) -> None:
    """Make the study's folder, or check that the one there holds the same study."""
    if (folder / DESCRIPTION).exists():
        old, new = asdict(read_study(folder)), json.loads(json.dumps(asdict(study)))
        if changed := [field for field in new if new[field] != old[field]]:
            cause = f"{folder} holds another study (it differs in {' and '.join(changed)})"
            raise InputError(f"{cause}; name a new folder", "--out")
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder} is not empty; name a new folder", "--out")
        description = {"format_version": FORMAT_VERSION, **asdict(study)}
        replace_text(folder / DESCRIPTION, json.dumps(description, indent=2) + "\n")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}", "--out") from None
