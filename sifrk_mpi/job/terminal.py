"""Messages and progress: a bar on a terminal or in a notebook, occasional lines in a log."""

import os
import sys
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from time import monotonic
from typing import TextIO

# A log gets a line after 10 s, and then ever more rarely, down to one in 10 minutes.
FIRST_LINE_SECONDS, RAREST_LINE_SECONDS = 10.0, 600.0
_LAUNCHERS = ("mpirun", "mpiexec", "orterun", "prterun", "srun")
_DAEMONS = ("orted", "prted")
_CLEAR_LINE = "\r\x1b[K"
_NOTEBOOK_COLUMNS = 90


class Terminal:
    def __init__(self, speaks: bool) -> None:
        self._speaks = speaks
        self._columns = terminal_columns() if speaks else None
        self._erase = _CLEAR_LINE
        if type(sys.stdout).__module__.startswith("ipykernel"):  # which knows no such code
            self._columns, self._erase = _NOTEBOOK_COLUMNS, f"\r{' ' * _NOTEBOOK_COLUMNS}\r"
        self._bar_shown = False
        self._first: tuple[float, float] | None = None
        self._line_due = FIRST_LINE_SECONDS

    def say(self, text: str) -> None:
        if self._speaks:
            self._line(text, sys.stdout)

    def warn(self, text: str) -> None:
        if self._speaks:
            # On a terminal, a launcher could deliver the other stream into the middle of the bar.
            self._line(f"warning: {text}", sys.stdout if self._columns else sys.stderr)

    def error(self, text: str) -> None:
        self._line(f"error: {text}", sys.stderr)

    def progress(self, step: int, time: float, end: float) -> None:
        if not self._speaks:
            return
        self._first = self._first or (monotonic(), time)
        elapsed, covered = monotonic() - self._first[0], time - self._first[1]
        text = f"{int(100 * time / end):3d}%  t = {time:.6g} of {end:g}, step {step:,}"
        if covered > 0:
            text += (
                f", {timedelta(seconds=round(min(elapsed * (end - time) / covered, 1e12)))} left"
            )
        if self._columns:
            width = max(10, min(40, self._columns - 60))
            bar = f"[{'#' * int(width * time / end):.<{width}}] {text}"
            _write(self._erase + bar[: self._columns - 1], sys.stdout)
            self._bar_shown = True
        elif elapsed >= self._line_due:
            self.say(text)
            self._line_due = elapsed + min(elapsed, RAREST_LINE_SECONDS)

    def clear(self) -> None:
        if self._bar_shown:
            _write(self._erase, sys.stdout)
            self._bar_shown = False

    def _line(self, text: str, stream: TextIO) -> None:
        self.clear()
        _write(text + "\n", stream)


def terminal_columns() -> int | None:
    """The width of the terminal on which the output ends up; None if it goes to a log.

    A rank's own stream does not tell: Open MPI always gives it a terminal, and MPICH never.
    """
    if os.environ.get("TERM") == "dumb" or os.path.isfile("/dev/stdout"):
        return None
    with suppress(OSError):
        stream = _launcher_output()
        if stream is None:
            return os.get_terminal_size(1).columns or 80
        if stream.startswith(("/dev/pts/", "/dev/tty")):
            with open(os.open(stream, os.O_WRONLY | os.O_NOCTTY), "wb") as terminal:
                return os.get_terminal_size(terminal.fileno()).columns or 80
    return None


def _launcher_output() -> str | None:
    """Where the launcher above this process writes; None if there is no launcher."""
    pid = os.getppid()
    while pid > 1 and Path(f"/proc/{pid}").exists():
        name, _, rest = Path(f"/proc/{pid}/stat").read_text().partition("(")[2].rpartition(")")
        if name.startswith(_DAEMONS):
            return ""  # the launcher is on another node
        if name.startswith(_LAUNCHERS):
            return os.readlink(f"/proc/{pid}/fd/1")
        pid = int(rest.split()[1])
    return None


def _write(text: str, stream: TextIO) -> None:
    """A full or closed log is no reason to lose a run."""
    try:
        stream.write(text)
        stream.flush()
    except OSError:
        with open(os.devnull, "w") as nowhere:  # else Python fails on the rest as it exits
            os.dup2(nowhere.fileno(), stream.fileno())
