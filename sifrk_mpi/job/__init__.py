"""A run, from a case to an output folder: starting, resuming, stopping and failing."""
