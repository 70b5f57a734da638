"""Transposes of a distributed array: in shared memory on a node, by messages between nodes."""
