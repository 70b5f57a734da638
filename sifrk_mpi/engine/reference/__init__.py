"""The engine in its plainest form: NumPy on one rank, with a dense transform along each axis.

It shares no transform and no kernel with the fast engines, which are tested against it. It compiles
nothing, so it is also the quickest to start on a very small grid.
"""

from sifrk_mpi.engine.reference.method import Reference

__all__ = ["Reference"]
