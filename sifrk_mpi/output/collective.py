"""See `core/collective.py`."""

from sifrk_mpi.core.collective import on_root

__all__ = ["on_root"]
