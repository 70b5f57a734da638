"""What a command hands to a job: the user's options, and a console for messages."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from sifrk_mpi.case import Overrides
    from sifrk_mpi.case.case import Source

FINISHED, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75


@dataclass(frozen=True)
class Request:
    case: Source | None
    """None: the case that the folder holds."""
    folder: Path | None
    """None: a new numbered one."""
    overrides: Overrides = ()
    resume: bool = False
    overwrite: bool = False
    wall_time: float = math.inf


class Console(Protocol):
    """Only `error` speaks on ranks other than 0."""

    def say(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def error(self, text: str) -> None: ...

    def progress(self, step: int, time: float, end: float) -> None: ...
