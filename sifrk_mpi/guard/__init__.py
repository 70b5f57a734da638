"""Predicts before a run whether its answer will be wrong. No MPI."""
