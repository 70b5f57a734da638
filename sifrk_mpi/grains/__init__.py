"""Follows a family's grains, and moves them to other members before they can merge.

Importing this starts no MPI.
"""

from sifrk_mpi.grains.families import members_needed, tracked_families
from sifrk_mpi.grains.tracking import GrainTracking, bytes_per_rank

__all__ = ["GrainTracking", "bytes_per_rank", "members_needed", "tracked_families"]
