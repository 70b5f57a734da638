"""The schemes and methods that a choice is made among, and what their steps cost."""

import math
from dataclasses import dataclass, replace

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.engine.cost import Machine, step_cost
from sifrk_mpi.engine.methods import METHODS
from sifrk_mpi.schemes.registry import SCHEMES
from sifrk_mpi.schemes.scheme import Scheme
from sifrk_mpi.stepping.guarantee import longest_split_step
from sifrk_mpi.stepping.hazards import Unstable
from sifrk_mpi.stepping.setup import Setup
from sifrk_mpi.stepping.solution import step_seconds
from sifrk_mpi.target import METHOD, SCHEME, STEP, TAIL, Changes, Run, Target

# The best of each kind. pifrk44 is ifrk44 slowed by a κ, so it is tried only in place of that.
_SCHEMES = ("mclachlan", "strang", "ifrk44", "etdrk4", "etdrk2", "rkl2", "pifrk44")
_LAST_RESORT = {"pifrk44": "ifrk44"}
_SETTLING = 0.7  # of a stage: a splitting must finish its last diffusion to be measured
_SHORT = 1e-9  # of the run: a step within the limit of any proof
_TAIL = 0.4  # of the target: a larger one costs more steps than it saves taps


@dataclass(frozen=True)
class Candidate:
    """A scheme, with the methods that serve it."""

    scheme: Scheme
    methods: tuple[str, ...]
    is_proved: bool
    longest: float
    """The longest step: that up to which it is proved, if there is such a limit."""
    tail: float | None
    """The kernel's tail that it is likely to get; None if that is not to be chosen."""
    base: Setup
    run: Run

    def setup(self, changes: Changes, step: float) -> Setup | None:
        """By the method that is fastest at that step. None if the proof would be lost."""
        changes = {**changes, SCHEME: self.scheme}
        found = filter(None, (self.base.changed(**changes, method=m) for m in self.methods))
        kept = [each for each in found if each.guarantee.holds or not self.is_proved]
        return min(kept, key=lambda each: seconds(each, step, self.run), default=None)

    def for_trial(self, changes: Changes, step: float) -> Setup | None:
        """The same steps as shares of their mean, `step`, since a trial is charged by that."""
        setup = self.setup(changes, step)
        if not (setup and (control := setup.control).schedule):
            return setup
        shares = tuple((time, share * control.step / step) for time, share in control.schedule)
        return replace(setup, control=replace(control, step=step, schedule=shares))

    def price(self, changes: Changes, step: float) -> float:
        """Seconds for a step of that size, with the likely tail."""
        setup = self.setup({TAIL: self.tail, **changes} if self.tail else changes, step)
        return seconds(setup, step, self.run) if setup else math.inf


def seconds(setup: Setup, step: float, run: Run) -> float:
    """Of one step of that size on the whole grid, by the cost model."""
    options, method = replace(setup.options, step=step, max_step=None), setup.method
    task = options.task(setup.problem)
    grid = method.process_grid(task, run.ranks, options.process_grid)
    compute = step_seconds(method, task, replace(setup.control, step=step), grid)
    traffic = method.traffic(task, grid, run.ranks_per_node)
    cost = step_cost(method.name, compute, traffic, run.ranks, Machine(run.ranks_per_node)).seconds
    settles = options.scheme.splits and not options.tolerance
    return cost * (1 + _SETTLING / options.scheme.stages / run.every) if settles else cost


def candidates(
    base: Setup, target: Target, run: Run, end: float, unstable: Unstable | None
) -> list[Candidate]:
    """Those that fit into memory, keep an `unstable` state, and have a proof: as far as any do."""
    schemes = [SCHEMES[name] for name in _SCHEMES]
    is_open = METHOD in target.free or base.options.method == "auto"
    short = {STEP: _SHORT * end} if STEP in target.free else {}
    setups = [
        setup
        for scheme in (schemes if SCHEME in target.free else [base.options.scheme])
        for method in (METHODS if is_open else [base.options.method])
        if (setup := base.changed(scheme=scheme, method=method, **short)) and _splits(setup, run)
    ]
    for wanted in (
        lambda each: run.fits(each.options, each.method),
        lambda each: not unstable or unstable.is_kept_by(each),
        lambda each: each.guarantee.holds,
    ):
        setups = list(filter(wanted, setups)) or setups
    names, found = dict.fromkeys(each.options.scheme.name for each in setups), []
    for name in (name for name in names if _LAST_RESORT.get(name) not in names):
        own = [each for each in setups if each.options.scheme.name == name]
        methods, guarantee = tuple(each.method.name for each in own), own[0].guarantee
        tail = _likely_tail(own[-1], target)
        longest = min(guarantee.longest_step, base.options.max_step or math.inf)
        if guarantee.holds and own[0].options.scheme.splits:
            longest = min(longest, longest_split_step(own[0].stabilization))
        found.append(
            Candidate(own[0].options.scheme, methods, guarantee.holds, longest, tail, base, run)
        )
    return found


def _splits(setup: Setup, run: Run) -> bool:
    """Whether its method can split the grid among the ranks."""
    options = setup.options
    try:
        setup.method.process_grid(options.task(setup.problem), run.ranks, options.process_grid)
    except InputError:
        return False
    return True


def _likely_tail(setup: Setup, target: Target) -> float | None:
    """A cut kernel keeps the bound. A cut series does not, and is left whole if that matters."""
    if TAIL not in target.free or setup.method.name != "convolution":
        return None
    tail = min(_TAIL * target.error, 0.01)
    cut = setup.changed(kernel_tail=tail)
    return tail if cut and cut.guarantee.holds == setup.guarantee.holds else None
