"""Find a box that a system cannot leave, and certify it by interval arithmetic.

A box is invariant if on each face that unknown's reaction points inwards, whatever the others are.
With κ = max(-∂f/∂u) over the box, each unknown is then under the scalar theorem.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sifrk_mpi.core.arrays import Range
from sifrk_mpi.formula.calculus import derivative, times
from sifrk_mpi.formula.intervals import enclose_all
from sifrk_mpi.formula.search import Maximum, ceiling, highest
from sifrk_mpi.formula.tree import TRUTHS, Node, build, evaluate, substitute, variable
from sifrk_mpi.model.bounds.ball import SHARE
from sifrk_mpi.model.bounds.crossing import crossing
from sifrk_mpi.model.bounds.extrema import ROUNDING, Reaction
from sifrk_mpi.model.bounds.limits import Unproved

# Faces that push each other outwards may never quite stop, so later rounds keep fewer digits.
_DIGITS = (None, None, 3, 2, 2, 2, 2, 2, *[1] * 8)
_MOST_FACES, _MANY = 800, 16
_MOST_GROWTH = 100  # A box this many times the working range is of no use.


@dataclass(frozen=True)
class Unknown:
    """A component, which may stand for all members of its family; or else a family's radius."""

    name: str
    reaction: Node
    start: Range
    members: tuple[str, ...]
    """The components whose range follows from its own."""
    fixed: bool = False
    """Whether the user gave its range."""
    growth: Node | None = None
    """Of a radius: its reaction over itself."""
    signed: bool = True
    """Of a radius: whether members may be negative."""

    @property
    def faces(self) -> tuple[int, ...]:
        return (1,) if self.growth else (-1, 1)


class InvariantBox:
    """Grows from the unknowns' starts until it is invariant, or raises Unproved."""

    def __init__(
        self,
        unknowns: Sequence[Unknown],
        coefficients: Mapping[str, Range],
        working: Mapping[str, Range],
    ) -> None:
        self._unknowns, self._working = unknowns, working
        self.box: dict[str, Range] = {**coefficients, SHARE: (-1.0, 1.0)}
        for unknown in unknowns:
            self._set(unknown, unknown.start)
        faces = [(unknown, side) for unknown in unknowns for side in unknown.faces]
        for digits in _DIGITS[: max(_MOST_FACES // len(faces), 3)]:
            if not (moved := [face[0].name for face in faces if self._widen(*face, digits)]):
                break
        else:
            raise Unproved(f"no invariant box was found: {moved[0]} leaves each that was tried")
        for unknown in unknowns:
            self._require_smooth(unknown)

    def kappa(self, unknown: Unknown) -> float:
        """The least κ found for which u + f/κ keeps the region."""
        fall = times(-1, derivative(unknown.reaction, unknown.name))
        kappa = self._ceiling(fall)
        if kappa == math.inf:
            raise Unproved(f"the reaction of {unknown.name} may have an infinite slope")
        if unknown.growth is None:
            return kappa
        # A radius need only not overshoot the sphere, which may take far less than monotony.
        radius = self.box[unknown.name][1]
        on_axis = self.box | {unknown.name: (radius, radius), SHARE: (1.0, 1.0)}
        less = max(ceiling(times(-1, unknown.growth), self.box), ceiling(fall, on_axis))
        room = times(less, build("-", radius, variable(unknown.name)))
        noise = ROUNDING * less * radius
        overshoot = highest(build("-", unknown.reaction, room), self.box, noise)
        return less if less < kappa and overshoot.ceiling <= noise else kappa

    def rise(self, unknown: Unknown) -> float:
        """max ∂f/∂u."""
        return self._ceiling(derivative(unknown.reaction, unknown.name))

    def backward_step(self) -> float:
        """The longest ω found for which u - ω f keeps the region."""
        for unknown in self._unknowns:
            if any(self._push(unknown, side, -1) for side in unknown.faces):
                return 0.0
        steepest = max(map(self.rise, self._unknowns))
        return 1 / steepest if steepest else math.inf

    def _ceiling(self, tree: Node) -> float:
        """With many unknowns a rough one has to do, or the work would grow with their square."""
        rough = float(enclose_all([tree], self.box)[0].high)
        if len(self._unknowns) > _MANY and rough < math.inf:
            return max(rough, 0.0) + 0.0
        return ceiling(tree, self.box)

    def _set(self, unknown: Unknown, span: Range) -> None:
        self.box[unknown.name] = span
        is_ball = unknown.growth and unknown.signed
        self.box |= dict.fromkeys(unknown.members, (0.0 - span[1], span[1]) if is_ball else span)

    def _push(self, unknown: Unknown, side: int, direction: int = 1) -> Maximum | None:
        """Where on this face the reaction points outwards most; None if it certainly never does."""
        name, face = unknown.name, self.box[unknown.name][side > 0]
        outwards = times(side * direction, unknown.reaction)
        peak = highest(outwards, self.box | {name: (face, face)}, 0.0)
        if peak.ceiling <= 0:
            return None
        noise = ROUNDING * abs(face * float(evaluate(derivative(outwards, name), peak.at)))
        return None if peak.ceiling <= noise < math.inf else peak

    def _widen(self, unknown: Unknown, side: int, digits: int | None) -> bool:
        """Moves a face out to where the reaction turns inwards. False if it need not move."""
        if (peak := self._push(unknown, side)) is None:
            return False
        name, (low, high) = unknown.name, self.box[unknown.name]
        face = high if side > 0 else low
        if unknown.fixed:
            does = "points" if peak.value > 0 else "may point"
            raise Unproved(f"at {name} = {face:.9g} its reaction {does} out of its bounds")
        f = Reaction(substitute(unknown.reaction, {**peak.at, name: variable("u")}))
        new = crossing(f, 0.0, face, side, high - low) if side * f.at(face) > 0 else face
        if new is None or not peak.ceiling < math.inf or self._is_useless(unknown, new):
            way = "above" if side > 0 else "below"
            cause = f"the reaction of {name} may drive it {way} {face:.3g}, and nothing stops it"
            raise Unproved(f"no invariant box was found: {cause}")
        if digits or new == face:
            width = max(high, new) - min(low, new) or abs(new) or 1.0
            unit = 10.0 ** (math.floor(math.log10(width)) + 1 - (digits or 3))
            units = math.ceil(side * new / unit + (1e-6 if new == face else -1e-12))
            rounded = float(f"{side * units * unit:.15g}") + 0.0
            new = rounded if -math.inf < side * f.at(rounded) <= 0 else new
        self._set(unknown, (min(low, new), max(high, new)))
        return True

    def _is_useless(self, unknown: Unknown, face: float) -> bool:
        usual = max(map(abs, self._working.get(unknown.name, (0.0,))))
        return abs(face) > (_MOST_GROWTH * usual or 1e100)

    def _require_smooth(self, unknown: Unknown) -> None:
        f, dependent = unknown.reaction, {variable(unknown.name)}
        for node, _ in f.steps:
            if not dependent.isdisjoint(node.args):
                dependent.add(node)
        switches = [node for node in dependent if node.op in (*TRUTHS, "floor", "ceil", "atan2")]
        switches += [n for n in dependent if n.op == "where" and n.args[0] in dependent]
        if switches and any(each.broken for each in enclose_all(switches, self.box)):
            raise Unproved(f"the reaction of {unknown.name} may jump as {unknown.name} changes")
        if not highest(build("abs", f), self.box, 1e300).ceiling <= 1e300:
            raise Unproved(f"the reaction of {unknown.name} may be undefined within the bounds")
