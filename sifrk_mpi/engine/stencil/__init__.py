"""Formulas that read neighbouring cells: their compiler, and the ghost layers that they read."""
