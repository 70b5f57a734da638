"""Files that are whole or absent, whenever the program or the machine dies."""

import errno
import os
from pathlib import Path

from sifrk_mpi.output.layout import PARTIAL


def partial(path: Path) -> Path:
    """The name under which `path` is written."""
    return path.with_name(path.name + PARTIAL)


def publish(path: Path) -> None:
    """Put the finished partial file on disk, and only then give it its name."""
    sync(partial(path))
    partial(path).replace(path)
    sync(path.parent)


def replace_text(path: Path, text: str) -> None:
    try:
        partial(path).write_text(text, encoding="utf-8", errors="backslashreplace")
        publish(path)
    finally:
        partial(path).unlink(missing_ok=True)


def sync(path: Path) -> None:
    """Put on disk what this host has written to a file or a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts cannot sync a folder
            raise
    finally:
        os.close(descriptor)
