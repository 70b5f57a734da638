"""Graph colouring: gives each grain a member, so that the grains of one member lie far apart."""

import numpy as np

from sifrk_mpi.core.arrays import Array
from sifrk_mpi.initial.grains.adjacency import Adjacency

_BATCH = 1024
_ROUNDS = 2
_MOST_MOVES = 20_000


def colour(grains: Adjacency, periods: Array, members: int) -> Array:
    """The member of each grain, from 0. Neighbours share one only where no way round was found."""
    from scipy.sparse import coo_array
    from scipy.spatial import KDTree

    count = len(grains.labels)
    if count <= members:
        return np.arange(count)
    ends = np.concatenate([grains.contacts, grains.contacts[:, ::-1]])
    graph = coo_array((np.ones(len(ends), bool), tuple(ends.T)), (count, count)).tocsr()
    neighbours = np.split(graph.indices, graph.indptr[1:-1])
    radii = grains.volumes ** (1 / len(periods)) / 2
    tree = KDTree(grains.centres, boxsize=periods)
    owners = np.full(count, members)  # one past the last member: not coloured yet
    grains_of = np.bincount(owners)

    # In the tree's order each grain lands beside coloured ones, which packs better than at random.
    for batch in np.array_split(tree.indices, -(-count // _BATCH)) * _ROUNDS:
        distances, others = tree.query(grains.centres[batch], min(count, 2 * members + 1))
        for grain, gaps, near in zip(batch, distances - radii[others], others, strict=True):
            grains_of[owners[grain]] -= 1
            owners[grain] = members
            room = np.full(members + 1, np.inf)
            np.minimum.at(room, owners[near], gaps)
            touching = np.bincount(owners[neighbours[grain]], minlength=members + 1)
            owners[grain] = np.lexsort((grains_of[:-1], -room[:-1], touching[:-1]))[0]
            grains_of[owners[grain]] += 1
    _resolve_clashes(owners, grains.contacts, neighbours, members)
    return owners


def _resolve_clashes(owners: Array, contacts: Array, neighbours: list[Array], members: int) -> None:
    """Min-conflicts search: a grain that touches its own member takes the one it touches least.

    Noise in the choice escapes local minima. The best colouring found is kept.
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
