"""Reasons to stop early: a signal, or the end of the wall time."""

import math
import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief

Handler = Callable[[int, FrameType | None], object] | int

SIGNALS: tuple[int, ...] = (signal.SIGUSR1, signal.SIGINT, signal.SIGTERM)
MARGIN_SECONDS = 60.0
_DURATION = re.compile(r"(?:(\d{1,9})-)?(\d{1,9}(?::\d{1,9}){0,2})", re.ASCII)


class Signals:
    """Catches requests to stop. Make it before the slow imports, or an early one kills.

    A request waits in `received` for the end of a step. But until `end_setup`, there is nothing to
    save, and SIGTERM ends the process at once, unless the program handles that signal itself.
    A second Ctrl-C does not wait, but goes to `impatient`. Only the main thread gets signals.
    """

    def __init__(self, impatient: Handler = signal.SIG_DFL) -> None:
        self.received, self._impatient = 0, impatient
        self.before_exit: Callable[[], None] = lambda: None
        """Called from another thread, if SIGTERM ends the set-up."""
        self._setup = ExitStack()
        numbers = SIGNALS if threading.current_thread() is threading.main_thread() else ()
        # A handler from outside Python could not be put back.
        self.before = {n: old for n in numbers if (old := signal.getsignal(n)) is not None}
        if self.before.get(signal.SIGTERM) == signal.SIG_DFL:
            self._setup.enter_context(_exit_on_sigterm(lambda: self.before_exit()))
        for number in self.before:
            signal.signal(number, self._catch)
            signal.siginterrupt(number, False)  # a write inside MPI or HDF5 must carry on

    def end_setup(self) -> None:
        """Call it before anything is written."""
        self._setup.close()

    def ignore(self) -> None:
        """As Python exits it drops its handlers, and a late signal would change the status."""
        self.end_setup()
        for number in self.before:
            signal.signal(number, signal.SIG_IGN)

    def _catch(self, number: int, frame: FrameType | None) -> None:
        self.received = number
        if number == signal.SIGINT:
            signal.signal(number, self._impatient)


@contextmanager
def _exit_on_sigterm(before_exit: Callable[[], None]) -> Iterator[None]:
    """By a thread: a handler would wait for the compiler, FFTW's planner or MPI to return."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)

    def watch() -> None:
        while number := os.read(reader, 1)[0]:
            if number == signal.SIGTERM:
                try:
                    before_exit()
                finally:
                    os._exit(128 + signal.SIGTERM)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    earlier = signal.set_wakeup_fd(writer)  # Python writes each signal's number there at once
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        os.write(writer, bytes(1))  # no signal has the number 0
        watcher.join()
        os.close(writer)
        os.close(reader)


@contextmanager
def borrowed_signals() -> Iterator[Signals]:
    """Afterwards a program has its own handlers again, and they hear of what was received."""
    signals = Signals(signal.default_int_handler)
    try:
        yield signals
    finally:
        signals.end_setup()
        for number, handler in signals.before.items():
            signal.signal(number, handler)
    if callable(own := signals.before.get(signals.received)):
        own(signals.received, None)


class Deadline:
    """The moment on the monotonic clock by which the last checkpoint must be on disk."""

    def __init__(self, started: float, end: float = math.inf, name: str = "") -> None:
        self.name = name
        self._end = end - min(MARGIN_SECONDS, (end - started) / 10)

    def near(self, now: float, step_seconds: float, write_seconds: float) -> bool:
        """Whether there is no time for a step, a snapshot and a checkpoint, each twice as slow."""
        return now + 2 * (step_seconds + 2 * write_seconds) >= self._end


def find_deadline(started: float, wall_time: float, warn: Callable[[str], None]) -> Deadline:
    """The earlier of `wall_time` seconds after the start and the end of the SLURM job."""
    limits = {
        "--wall-time": started + wall_time,
        "the SLURM job's time limit": _slurm_seconds_left(warn) + time.monotonic(),
    }
    name = min(limits, key=limits.__getitem__)
    return Deadline(started, limits[name], name)


def parse_duration(text: str) -> float:
    """Seconds, from any of SLURM's spellings. As there, 0 means no limit."""
    word = text.strip().lower()
    if word in ("unlimited", "infinite"):
        return math.inf
    match = _DURATION.fullmatch(word)
    if not match:
        forms = "minutes, minutes:seconds, hours:minutes:seconds or days-hours[:minutes[:seconds]]"
        raise InputError(f"{brief(text)} is no duration; write {forms}", "--wall-time")
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    seconds = sum(part * unit for part, unit in zip(parts, units, strict=False))
    return 86400 * int(match[1] or 0) + seconds or math.inf


def _slurm_seconds_left(warn: Callable[[str], None]) -> float:
    job, end = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_JOB_END_TIME", "")
    if not job:
        return math.inf
    if end.isdecimal() and int(end) > time.time():  # from 23.02; stale if the job was extended
        return int(end) - time.time()
    try:
        command = ["squeue", "--noheader", f"--jobs={job}", "--format=%A %L"]
        listing = subprocess.run(command, capture_output=True, text=True, timeout=30).stdout
        left = dict(line.split() for line in listing.splitlines())[job]
        return 0.0 if left in ("0:00", "INVALID") else parse_duration(left)
    except (OSError, ValueError, KeyError, subprocess.TimeoutExpired):
        warn(f"squeue does not give the time limit of job {job}; use --wall-time to stop in time")
        return math.inf
