"""The errors that reach users as one plain message."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Input that cannot be used. `key` is the case key at fault, such as `time.step`."""

    def __init__(self, cause: str, key: str | None = None) -> None:
        super().__init__(cause, key)
        self.cause = cause
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}" if self.key else self.cause


class PlacedError(InputError):
    """An input error that also says where the input came from: a file, or `--set`."""

    def __init__(self, cause: str, key: str | None, place: str) -> None:
        super().__init__(cause, key)
        self.args = (cause, key, place)
        self.place = place

    def __str__(self) -> str:
        return f"{self.place}: {super().__str__()}"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any input error that does not name a place yet."""
    try:
        yield
    except PlacedError:
        raise
    except InputError as error:
        raise PlacedError(error.cause, error.key, str(place)) from None


class SolverError(ArithmeticError):
    """The solution cannot be continued. Every rank raises it at the same step."""


class SolverWarning(UserWarning):
    """The answer may not be what it seems."""
