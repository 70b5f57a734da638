"""Keeps rounds of messages moving, in their order."""

from collections import deque
from dataclasses import dataclass

from mpi4py import MPI

# Enough to keep a link busy. Given all messages at once, MPI would finish the first with the last.
_BYTES_AT_ONCE, _ROUNDS_AT_ONCE = 2 * 2**20, 2


@dataclass(frozen=True, eq=False)
class Round:
    """One message from each peer, and one to each."""

    receives: list[MPI.Prequest]
    sends: list[MPI.Prequest]
    sent_bytes: int


class Post:
    def __init__(self) -> None:
        self._waiting: deque[Round] = deque()
        self._sending: deque[Round] = deque()
        self._expected: deque[Round] = deque()
        self._bytes = 0  # of those being sent

    def expect(self, each: Round) -> None:
        _IN_USE.add(self)
        MPI.Prequest.Startall(each.receives)
        self._expected.append(each)

    def send(self, each: Round) -> None:
        self._waiting.append(each)
        self.poll()

    def poll(self) -> None:
        waiting, sending, expected = self._waiting, self._sending, self._expected
        while sending and MPI.Prequest.Testall(sending[0].sends):
            self._bytes -= sending.popleft().sent_bytes
        while waiting and (len(sending) < _ROUNDS_AT_ONCE or self._bytes < _BYTES_AT_ONCE):
            MPI.Prequest.Startall(waiting[0].sends)
            self._bytes += waiting[0].sent_bytes
            sending.append(waiting.popleft())
        while expected and MPI.Prequest.Testall(expected[0].receives):
            expected.popleft()

    def wait(self, each: Round) -> None:
        """Until that round has been sent and received."""
        while each in self._expected or each in self._sending or each in self._waiting:
            self.poll()

    def finish(self) -> None:
        while self._expected or self._sending or self._waiting:
            self.poll()
        _IN_USE.discard(self)

    @property
    def in_use(self) -> bool:
        return self in _IN_USE


# After an exception in a sweep, messages may still arrive. Their memory must outlive the engine.
_IN_USE: set[Post] = set()
