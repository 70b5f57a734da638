"""Cuts stencil formulas into passes, each a formula in cells at fixed offsets. Needs no MPI.

A part that is needed at several places is either worked out at each of them, or else once, by a
pass of its own. That pass runs a few planes ahead of its readers, and keeps a ring of those planes.

Offsets and extents here are (plane, row, x). A 2D grid has one row in a plane, a 1D grid one plane.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar, cast

from sifrk_mpi.formula.tree import TRUTHS, Node, number, together, variable

T = TypeVar("T")
Offset = tuple[int, int, int]
Assignments = Mapping[str, Node]
"""Targets and their formulas. All are worked out for a cell before any is stored."""

HERE: Offset = (0, 0, 0)
# The work for a vector, in additions. Functions that are not listed go lane by lane.
_SERIES_WORK = {"exp": 40, "log": 55, "tanh": 55, "sin": 55, "cos": 55, "atan2": 90, "normal": 200}
_WORK = {
    **dict.fromkeys(("number", "shift", "all", "neg"), 0),
    **dict.fromkeys(("name", "+", "-", "*", "abs", "where", *TRUTHS), 1),
    **{"**": 2, "min": 3, "max": 3, "/": 10, "sqrt": 16},
    **_SERIES_WORK,
}
_LIBRARY_WORK = 400
_RING_WORK = 18  # to store a vector in a ring, and to fetch it from the outer caches


@dataclass(eq=False)
class Pass:
    targets: tuple[str, ...]
    formulas: tuple[Node, ...]
    """Their variables are named by their places in `reads`, so passes of one form are equal."""
    reads: tuple[tuple[str, Offset], ...]
    lower: list[int] = field(default_factory=lambda: [0, 0, 0])
    upper: list[int] = field(default_factory=lambda: [0, 0, 0])
    """How far it reaches beyond the block's ends. Along the planes, it also runs so far ahead."""
    ring: int = 0
    """How many planes of its target are kept, if it is not one of the assignments."""

    @property
    def work(self) -> int:
        """For a vector of cells, in additions."""
        return _RING_WORK * len(self.targets) + sum(
            _own_work(node) for node, _ in together(self.formulas).steps
        )

    @property
    def has_series(self) -> bool:
        """Whether it calls a function that is a long chain of multiplications."""
        return any(node.op in _SERIES_WORK for node, _ in together(self.formulas).steps)


def as_planes(values: Sequence[T], missing: T) -> tuple[T, T, T]:
    """From x, y, z order."""
    return (
        values[-1] if len(values) > 1 else missing,
        values[1] if len(values) > 2 else missing,
        values[0],
    )


def cut_into_passes(assignments: Sequence[Assignments]) -> list[Pass]:
    """In an order in which each ring is filled before it is read."""
    roots = [together(each.values()) for each in assignments]
    nodes = [node for node, _ in together(roots).steps[:-1]]
    rings = _rings(nodes, roots)
    names = {node: f"ring {n}" for n, node in enumerate(node for node in nodes if node in rings)}
    passes = [_pass((name,), [node], names, own=node) for node, name in names.items()]
    passes += [_pass(tuple(each), list(each.values()), names) for each in assignments]

    readers = defaultdict[str, list[tuple[Pass, Offset]]](list)
    for each in passes:
        for name, offset in each.reads:
            readers[name].append((each, offset))
    for each in reversed(passes[: len(names)]):
        uses = readers[each.targets[0]]
        each.lower = [min(by.lower[axis] + at[axis] for by, at in uses) for axis in range(3)]
        each.upper = [max(by.upper[axis] + at[axis] for by, at in uses) for axis in range(3)]
        each.ring = each.upper[0] - min(by.upper[0] + at[0] for by, at in uses) + 1
    return passes


def _rings(nodes: Sequence[Node], roots: Sequence[Node]) -> set[Node]:
    """The parts that are worth a pass of their own. `nodes` are in the order of evaluation.

    At first that is every part which is needed more than once. Then rings are given up one by one,
    the smallest first, as long as that lessens the work of all passes together.
    """
    rings: set[Node] = set()
    places = defaultdict[Node, set[tuple[Node, Offset]]](set)
    for root in roots:
        places[root].add((root, HERE))
    for node in reversed(nodes):
        if len(places[node]) > 1 and node.op not in ("name", "number", "shift", "all"):
            rings.add(node)
        own = {(node, HERE)} if node in rings else places[node]
        for arg in node.args:
            places[arg] |= {(owner, _moved(at, node)) for owner, at in own}

    def work_of(parts: Iterable[tuple[Node, Offset]], own: Node) -> int:
        return sum(1 if part in rings and part is not own else _own_work(part) for part, _ in parts)

    # What each pass needs, and for each ring the passes that read it, and where.
    needs: dict[Node, set[tuple[Node, Offset]]] = {}
    readers = {node: defaultdict[Node, set[Offset]](set) for node in nodes if node in rings}

    def add(tree: Node, parts: Collection[tuple[Node, Offset]]) -> None:
        needs.setdefault(tree, set()).update(parts)
        for part, at in parts:
            if part in rings and part is not tree:
                readers[part][tree].add(at)

    for tree in (*readers, *roots):
        add(tree, _parts(tree, rings, tree))
    pending = set(rings)
    while pending:
        for ring in sorted((n for n in readers if n in pending), key=lambda n: len(needs[n])):
            pending.remove(ring)
            inlined = {
                tree: {(part, _sum(at, by)) for part, at in needs[ring] for by in uses}
                - needs[tree]
                for tree, uses in readers[ring].items()
            }
            more = sum(work_of(parts, ring) for parts in inlined.values())
            more += sum(map(len, readers[ring].values())) * (_own_work(ring) - 1)
            if more <= work_of(needs[ring], ring) + _RING_WORK:
                rings.remove(ring)
                for tree, parts in inlined.items():
                    add(tree, parts)
                read = {part for part, _ in needs.pop(ring)} & rings
                for other in read:
                    del readers[other][ring]
                pending |= read | (inlined.keys() & rings)
    return rings


def _parts(
    tree: Node, rings: set[Node] | Mapping[Node, str], own: Node | None
) -> list[tuple[Node, Offset]]:
    """What the tree needs, and where, in the order of evaluation. It ends at others' rings."""
    done: dict[tuple[Node, Offset], None] = {}
    pending = [(tree, HERE)]
    while pending:
        node, at = pending[-1]
        args = () if node in rings and node is not own else node.args
        there = _moved(at, node)
        if missing := [(arg, there) for arg in reversed(args) if (arg, there) not in done]:
            pending += missing
        else:
            done[pending.pop()] = None
    return list(done)


def _pass(
    targets: tuple[str, ...],
    trees: Sequence[Node],
    rings: Mapping[Node, str],
    own: Node | None = None,
) -> Pass:
    flat: dict[tuple[Node, Offset], Node] = {}
    reads: dict[tuple[str, Offset], Node] = {}
    for node, at in _parts(whole := together(trees), rings, own):
        if node.op == "name" or (node in rings and node is not own):
            read = rings.get(node, str(node.value)), at
            flat[node, at] = reads.setdefault(read, variable(str(len(reads))))
        else:
            args = tuple(flat[arg, _moved(at, node)] for arg in node.args)
            flat[node, at] = args[0] if node.op == "shift" else _cheaper(node, args)
    return Pass(targets, flat[whole, HERE].args, tuple(reads))


def _cheaper(node: Node, args: tuple[Node, ...]) -> Node:
    """The node on those operands, with a / c as a (1/c), and (a + c) - (b + c) as a - b."""
    if node.op == "/" and args[1].constant:
        return Node("*", (args[0], number(1 / args[1].constant)))
    if node.op in ("-", "==", "!=") and args[0].op == args[1].op == "+":
        (a, c), (b, same) = args[0].args, args[1].args
        if c is same and c.op == "number":
            return Node(node.op, (a, b))
    return Node(node.op, args, node.value)


def _moved(at: Offset, node: Node) -> Offset:
    """Where the operands are taken, of a node that is taken `at` a cell."""
    if node.op != "shift":
        return at
    return _sum(at, as_planes(cast(tuple[int, ...], node.value), 0))


def _sum(a: Offset, b: Offset) -> Offset:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


def _own_work(node: Node) -> int:
    if node.op == "**" and not (node.args[1].constant or 0.5).is_integer():
        return _WORK["exp"] + _WORK["log"]
    return _WORK.get(node.op, _LIBRARY_WORK)
