"""Initial data, read one box at a time so that no rank holds the whole field."""

from sifrk_mpi.initial.field import InitialField
from sifrk_mpi.initial.files import File, file_geometry
from sifrk_mpi.initial.grains.voronoi import Voronoi
from sifrk_mpi.initial.kinds import Initial, Noisy, from_keys
from sifrk_mpi.initial.memory import reading_bytes
from sifrk_mpi.initial.random import Random
from sifrk_mpi.initial.sources import open_components, open_domain

__all__ = [
    "File",
    "Initial",
    "InitialField",
    "Noisy",
    "Random",
    "Voronoi",
    "file_geometry",
    "from_keys",
    "open_components",
    "open_domain",
    "reading_bytes",
]
