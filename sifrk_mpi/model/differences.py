"""Second-order finite differences: from derivatives to formulas in neighbouring cells.

The result is a stencil formula, with the node "shift": its operand, so many cells away. A value on
a face belongs to the cell below that face. Ghost cells carry the box's boundary conditions. Cells
outside a domain hold NaN, and the faces towards them are closed here.
"""

from collections.abc import Callable, Mapping

from sifrk_mpi.formula.calculus import plus, times
from sifrk_mpi.formula.derivatives import (
    DERIVATIVES,
    ZERO,
    axis_of,
    d,
    has_derivatives,
    outermost,
    total,
)
from sifrk_mpi.formula.tree import Node, build, fold, rebuilt, substitute, variable
from sifrk_mpi.model.equations import Component
from sifrk_mpi.model.grid import AXES


def minus(a: Node, b: Node) -> Node:
    return plus(a, times(-1, b))


def over_faces(a: Node, axis: int) -> Node:
    """A node for the larger of a's values on a cell's two faces across an axis."""
    return a if a.constant is not None else Node("faces", (a,), (axis,))


def stencil_depth(tree: Node, axes: int) -> int:
    """How many cells beyond a block the formula reaches."""

    def visit(node: Node, reaches: list[list[int]]) -> list[int]:
        """Downwards and upwards, along each axis."""
        reach = [max(each) for each in zip(*reaches, strict=True)] or [0] * 2 * axes
        if node.op == "shift":
            assert isinstance(node.value, tuple)
            offsets = [*(-offset for offset in node.value), *node.value]
            reach = [far + offset for far, offset in zip(reach, offsets, strict=True)]
        return reach

    return max(0, *fold(tree, visit))


class Differences:
    """Those of one component's formulas, where the flux in a div `closes` as its own does.

    `surface` holds the fields' values on a domain's surface, and `rate` gives dt of a field.
    """

    def __init__(
        self,
        component: Component,
        surface: Mapping[str, Node],
        rate: Callable[[str], Node],
        closes: bool = True,
    ) -> None:
        self._closes = closes
        self.component, self.grid, self._surface, self._rate = (
            component,
            component.grid,
            surface,
            rate,
        )
        own = variable(component.name)
        self.inside = build("==", own, own)
        self._known: dict[tuple[Node, int | None], Node] = {}

    def cell(self, tree: Node) -> Node:
        """The formula at a cell's centre."""
        return self._at(tree, None)

    def face(self, tree: Node, axis: int) -> Node:
        """The formula on the face above a cell.

        Fields are taken by their mean, the derivative across the face by two points, and other
        derivatives by the mean of their values in both cells.
        """
        return self._at(tree, axis)

    def shifted(self, a: Node, axis: int, cells: int) -> Node:
        if a.constant is not None:
            return a
        offset = [cells * (k == axis) for k in range(self.grid.ndim)]
        if a.op == "shift":
            assert isinstance(a.value, tuple)
            offset = [m + n for m, n in zip(offset, a.value, strict=True)]
            a = a.args[0]
        return Node("shift", (a,), tuple(offset)) if any(offset) else a

    def net(self, flux: Node, axis: int) -> Node:
        """∂flux/∂x in a cell, from the flux on its two faces."""
        return times(1 / self.grid.spacing[axis], minus(flux, self.shifted(flux, axis, -1)))

    def closed(self, flux: Node, axis: int, always: bool = False) -> Node:
        """The flux, but 0 through boundaries with no given value; or `always`, through all."""
        for side, kind in enumerate(self.grid.walls[axis]):
            if kind == "neumann" or (always and kind == "dirichlet"):
                flux = build("where", self.is_wall(axis, side), 0, flux)
        if self.component.in_domain and (always or self.component.surface_value is None):
            flux = build("where", self._is_open(axis), flux, 0)
        return flux

    def is_wall(self, axis: int, side: int) -> Node:
        """Whether the face above a cell is that side of the box."""
        h, wall = self.grid.spacing[axis], (self.grid.lower, self.grid.upper)[side][axis]
        return build("<", build("abs", build("-", variable(AXES[axis]), wall - h / 2)), h / 4)

    def mean(self, a: Node, axis: int) -> Node:
        """On a face, from the two cells beside it; on a domain's surface, the inner one's value."""
        mean = times(0.5, plus(a, above := self.shifted(a, axis, 1)))
        if not self.component.in_domain:
            return mean
        return build("where", self._is_open(axis), mean, build("where", self.inside, a, above))

    def _is_open(self, axis: int) -> Node:
        return build("and", self.inside, self.shifted(self.inside, axis, 1))

    def _at(self, tree: Node, axis: int | None) -> Node:
        def visit(node: Node, args: list[Node]) -> Node:
            if (node, axis) not in self._known:
                special = self._in_cell(node) if axis is None else self._on_face(node, axis)
                self._known[node, axis] = special or rebuilt(node, args)
            return self._known[node, axis]

        return self._known.get((tree, axis)) or fold(tree, visit)

    def _in_cell(self, node: Node) -> Node | None:
        if node.op == "div":
            return total([self.net(self._flux(a, k), k) for k, a in enumerate(node.args)])
        if node.op == "dt":
            return self._rate(str(node.args[0].value))
        if node.op not in ("d", "faces"):
            return None
        a, axis = node.args[0], axis_of(node)
        if node.op == "faces":
            return build("max", on_face := self.face(a, axis), self.shifted(on_face, axis, -1))
        # Central differences of central differences would split the grid into two that never talk.
        if any(each.op == "d" and each.value == node.value for each in outermost(a)):
            return self.net(self.face(a, axis), axis)
        if self.component.in_domain:
            slope = self.face(node, axis)
            return times(0.5, plus(slope, self.shifted(slope, axis, -1)))
        above, below = (self.shifted(self.cell(a), axis, cells) for cells in (1, -1))
        return times(0.5 / self.grid.spacing[axis], minus(above, below))

    def _flux(self, a: Node, axis: int) -> Node:
        own = d(variable(self.component.name), axis)
        is_closed = a in (ZERO, own) or (a.op == "*" and a.args[0].constant and a.args[1] is own)
        flux = self.face(a, axis)
        return self.closed(flux, axis) if self._closes and not is_closed else flux

    def _on_face(self, node: Node, axis: int) -> Node | None:
        if node.op == "d" and axis_of(node) == axis:
            return self._across(node.args[0], axis)
        if node.op in DERIVATIVES:
            return self.mean(self.cell(node), axis)
        if node.op != "name" or node.value in (*AXES, "t"):
            return (
                plus(node, build("/", self.grid.spacing[axis], 2))
                if node.value == AXES[axis]
                else None
            )
        if (value := self._surface.get(str(node.value))) is None:
            return self.mean(node, axis)
        return build("where", self._is_open(axis), self.mean(node, axis), value)

    def _across(self, a: Node, axis: int) -> Node:
        """∂a/∂x on the face above a cell."""
        h, here = self.grid.spacing[axis], self.cell(a)
        step = minus(above := self.shifted(here, axis, 1), here)
        if self.component.in_domain and not {*a.names} <= {*AXES, "t"}:
            closed = ZERO
            if not (has_derivatives(a) or self._surface.keys().isdisjoint(a.names)):
                # The surface lies half a cell from the centre of the cell inside.
                upwards = minus(substitute(here, self._surface), here)
                downwards = minus(above, self.shifted(substitute(here, self._surface), axis, 1))
                closed = times(2, build("where", self.inside, upwards, downwards))
            is_open = build("==", step, step) if a.op == "name" else self._is_open(axis)
            step = build("where", is_open, step, closed)
        return times(1 / h, step)
