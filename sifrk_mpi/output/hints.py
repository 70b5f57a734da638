"""What MPI-IO is told about a file that is to be written."""

from collections.abc import Mapping

_BYTES_PER_STRIPE = 2**28
_MOST_STRIPES = 64
_STRIPE_UNIT = 4 * 2**20
# Open MPI 4 has names of its own for the standard's.
_SYNONYMS = {"striping_factor": "stripe_width", "striping_unit": "stripe_size"}


def io_hints(size: int, own: Mapping[str, str]) -> dict[str, str]:
    """Striping for a large file, which Lustre may else put on one disk, under the user's `own`.

    A hint that the user has left empty is not given.
    """
    stripes = min(size // _BYTES_PER_STRIPE, _MOST_STRIPES)
    hints = {"striping_factor": str(stripes), "striping_unit": str(_STRIPE_UNIT)}
    hints = (hints if stripes > 1 else {}) | dict(own)
    for standard, synonym in _SYNONYMS.items():
        if (value := own.get(synonym, hints.get(standard))) is not None:
            hints |= {standard: own.get(standard, value), synonym: value}
    return {key: value for key, value in hints.items() if value}
