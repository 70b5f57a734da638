"""What a command hands to a job: the user's wishes, and somewhere to speak."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

FINISHED, FAILED, BAD_INPUT, STOPPED = 0, 1, 2, 75


@dataclass(frozen=True)
class Request:
    case: str | None
    """None: the case that the folder holds."""
    folder: Path | None
    """None: a new numbered one."""
    overrides: Sequence[str] = ()
    resume: bool = False
    overwrite: bool = False
    wall_time: float = math.inf


class Console(Protocol):
    """Only `error` speaks on ranks other than 0."""

    def say(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def error(self, text: str) -> None: ...

    def progress(self, step: int, time: float, end: float) -> None: ...
