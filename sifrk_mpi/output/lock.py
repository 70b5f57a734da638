"""One job at a time in an output folder.

The system's locks are refused by some cluster mounts and are local to a node on others, so this is
a file, `.claim-N`, in which its holder keeps a counter running. A lock is taken over if its
holder is known to be dead or its counter stands still. No two clocks are compared, and of two
jobs that take over at once only one can create the next N. A holder checks its lock before it
writes, in case it was only suspended.
"""

import json
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from sifrk_mpi.core.collective import OutputError
from sifrk_mpi.core.errors import InputError

BEAT_SECONDS = 2.0  # between two counts
LEASE_SECONDS = 30.0
_PREFIX = ".claim-"


class Lock:
    def __init__(self, folder: Path, say: Callable[[str], None]) -> None:
        earlier = lock_files(folder)
        for path in earlier.values():
            _wait_for_holder(path, say)
        self._path = folder / f"{_PREFIX}{max(earlier, default=0) + 1}"
        self._holder = json.dumps(_identity()).encode() + b"\n"
        self._released = threading.Event()
        try:
            with self._path.open("xb") as file:
                file.write(self._holder)
        except FileExistsError:
            raise _in_use(self._path) from None
        except OSError:
            if self._path.exists():
                self._path.unlink()
            raise
        for path in earlier.values():
            path.unlink(missing_ok=True)
        threading.Thread(target=self._beat, daemon=True).start()

    def held(self) -> bool:
        return _read(self._path).startswith(self._holder)

    def check(self) -> None:
        if not self.held():
            cause = "another job has taken it over, or it was moved or removed"
            raise OutputError(f"{self._path.parent} is no longer this job's: {cause}")

    def release(self) -> None:
        self._released.set()
        with suppress(OSError):
            if self.held():
                self._path.unlink()

    def _beat(self) -> None:
        for beat in count():
            if self._released.wait(BEAT_SECONDS):
                return
            with suppress(OSError), self._path.open("r+b", buffering=0) as file:
                if file.read(len(self._holder)) == self._holder:
                    file.write(b"%d\n" % beat)
                    os.fsync(file.fileno())


def lock_files(folder: Path) -> dict[int, Path]:
    numbers = {path.name.removeprefix(_PREFIX): path for path in folder.glob(f"{_PREFIX}*")}
    return {int(number): numbers[number] for number in numbers if number.isdecimal()}


def _wait_for_holder(path: Path, say: Callable[[str], None]) -> None:
    """Return once the holder is dead or gone; refuse as soon as it shows life."""
    first, deadline = _read(path), time.monotonic() + LEASE_SECONDS
    holder = _holder(first)
    if _alive(holder) is None:
        say(f"{path.parent} is locked by {_name(holder)}; waiting to see if that is alive")
    while (alive := _alive(holder)) is not False and path.exists():
        expired = time.monotonic() > deadline
        if _read(path) not in (first, b"") or (expired and alive):
            raise _in_use(path)
        if expired:
            return
        time.sleep(0.1)


def _alive(holder: dict[str, Any]) -> bool | None:
    """Whether a lock's holder lives; None if that cannot be seen from here."""
    me = _identity()
    if me["machine"] and holder.get("machine") == me["machine"]:
        with suppress(PermissionError):  # another user's process, perhaps hidden from us
            return bool(_start_time(holder["pid"]) == holder["started"])
    requeued = me["job"] and holder.get("job") == me["job"] and holder["restarts"] != me["restarts"]
    return False if requeued else None


def _identity() -> dict[str, Any]:
    machine = None
    with suppress(OSError):  # the same kernel and the same numbering of processes
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        machine = f"{boot} {os.readlink('/proc/self/ns/pid')}"
    return {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "machine": machine,
        "started": _start_time(os.getpid()),
        "job": os.environ.get("SLURM_JOB_ID"),
        "restarts": os.environ.get("SLURM_RESTART_COUNT"),
    }


def _start_time(pid: int) -> str | None:
    """What tells a living process from a later one with the same number."""
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return None
    fields = _read(Path(f"/proc/{pid}/stat")).rpartition(b")")[2].split()
    return fields[19].decode() if fields and fields[0] != b"Z" else None


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, ProcessLookupError):
        return b""


def _holder(content: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(content.partition(b"\n")[0]))
    except (ValueError, TypeError):
        return {}


def _name(holder: dict[str, Any]) -> str:
    if holder.get("job"):
        return f"SLURM job {holder['job']}"
    return f"process {holder.get('pid')} on {holder.get('host')}" if holder else "another job"


def _in_use(path: Path) -> InputError:
    name = _name(_holder(_read(path)))
    return InputError(f"{path.parent} is in use by {name}; wait for it, or choose another --out")
