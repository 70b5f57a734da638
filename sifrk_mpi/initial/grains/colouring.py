"""Deals grains out to a family's members, so that those of one member lie far apart."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sifrk_mpi.initial.field import Values
from sifrk_mpi.initial.grains.adjacency import Census

_BATCH = 1024
_ROUNDS = 2
_MOST_MOVES = 20_000


def deal(grains: Census, periods: Values, members: int) -> NDArray[Any]:
    """The member of each grain, from 0. Neighbours share one only where no way round was found."""
    from scipy.sparse import coo_array
    from scipy.spatial import KDTree

    count = len(grains.labels)
    if count <= members:
        return np.arange(count)
    ends = np.concatenate([grains.contacts, grains.contacts[:, ::-1]])
    graph = coo_array((np.ones(len(ends), bool), tuple(ends.T)), (count, count)).tocsr()
    neighbours = np.split(graph.indices, graph.indptr[1:-1])
    tree = KDTree(grains.centres, boxsize=periods)
    owners = np.full(count, members)  # one past the last member: not dealt yet
    held = np.bincount(owners)

    # In the tree's order each grain lands beside dealt ones, which packs better than at random.
    for batch in np.array_split(tree.indices, -(-count // _BATCH)) * _ROUNDS:
        distances, others = tree.query(grains.centres[batch], min(count, 2 * members + 1))
        for grain, gaps, near in zip(batch, distances - grains.radii[others], others, strict=True):
            held[owners[grain]] -= 1
            owners[grain] = members
            room = np.full(members + 1, np.inf)
            np.minimum.at(room, owners[near], gaps)
            touching = np.bincount(owners[neighbours[grain]], minlength=members + 1)
            owners[grain] = np.lexsort((held[:-1], -room[:-1], touching[:-1]))[0]
            held[owners[grain]] += 1
    _part_neighbours(owners, grains.contacts, neighbours, members)
    return owners


def _part_neighbours(
    owners: NDArray[Any], contacts: NDArray[Any], neighbours: list[NDArray[Any]], members: int
) -> None:
    """Moves each grain that touches its own member to another that it touches least.

    A clash that has no cure on the spot thus wanders until it finds one. The best deal is kept.
    """
    random, trial = np.random.default_rng(0), owners.copy()
    fewest, moves = len(contacts) + 1, 0
    while members > 1 and moves < _MOST_MOVES:
        clashes = contacts[trial[contacts[:, 0]] == trial[contacts[:, 1]]]
        if len(clashes) < fewest:
            fewest, owners[:] = len(clashes), trial
        if not fewest:
            return
        for grain in random.permutation(clashes.ravel()):
            touching = np.bincount(trial[neighbours[grain]], minlength=members)
            if touching[trial[grain]]:
                trial[grain] = np.argmin(touching + 1.2 * random.random(members))
        moves += clashes.size + len(contacts) // 1000
