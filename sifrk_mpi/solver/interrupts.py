"""Ctrl-C waits for the end of a step, so that it never leaves half of one behind."""

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


def interrupting_signals() -> list[int]:
    """Those that raise KeyboardInterrupt here."""
    if threading.current_thread() is not threading.main_thread():
        return []
    handled = (n for n in signal.Signals if signal.getsignal(n) is signal.default_int_handler)
    return list(handled)


@contextmanager
def deferred(signals: Sequence[int]) -> Iterator[None]:
    """Raises KeyboardInterrupt after the block. A second signal does not wait."""
    received = False

    def note(*_: object) -> None:
        nonlocal received
        if received:
            raise KeyboardInterrupt
        received = True

    before = [signal.signal(number, note) for number in signals]
    try:
        yield
    finally:
        for number, handler in zip(signals, before, strict=True):
            signal.signal(number, handler)
    if received:
        raise KeyboardInterrupt
