from sifrk_mpi.analysis.store import StoredAnalysis

__all__ = ["StoredAnalysis"]
