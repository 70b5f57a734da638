"""Initial data, read one box at a time so that no rank holds the whole field."""

from sifrk_mpi.initial.field import InitialField
from sifrk_mpi.initial.files import File
from sifrk_mpi.initial.random import Random
from sifrk_mpi.initial.sources import Initial, open_components, open_initial

__all__ = ["File", "Initial", "InitialField", "Random", "open_components", "open_initial"]
