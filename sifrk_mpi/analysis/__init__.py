"""Measures of a distributed field, from its blocks. Importing this starts no MPI."""

from sifrk_mpi.analysis.definition import MEASURES, Analysis
from sifrk_mpi.analysis.measuring import Measured, bytes_per_rank, measure

__all__ = ["MEASURES", "Analysis", "Measured", "bytes_per_rank", "measure"]
