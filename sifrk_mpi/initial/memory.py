"""A prediction of the memory that initial data take while they load."""

from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.initial.formats.access import announced
from sifrk_mpi.initial.sources import open_components
from sifrk_mpi.model.equations import Equations


def reading_bytes(initial: Any, problem: Equations) -> int:
    """On one rank, beside the piece at hand. 0 if a file is gone, as it may be for a resume."""
    unpacked: list[int] = []
    token = announced.set(unpacked)
    try:
        fields = open_components(initial, problem)
    except InputError:
        return 0
    finally:
        announced.reset(token)
    for field in fields:
        field.close()
    working = [fields[places[0]].working_bytes for places in problem.fields.values()]
    return (
        sum(unpacked) + sum(working) + (fields[0].domain.working_bytes if fields[0].domain else 0)
    )
