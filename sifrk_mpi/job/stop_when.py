"""`time.stop_when`, and the check of the names that a case gives to columns and datasets."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from sifrk_mpi.case import Case
from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief
from sifrk_mpi.formula.expression import parse
from sifrk_mpi.formula.tree import TRUTHS, Node, evaluate
from sifrk_mpi.output.history import history_columns

_KEY = "time.stop_when"
_CLOCK = {"t", "time", "step"}


@dataclass(frozen=True)
class Condition:
    """`time.stop_when`. It is tested after every step, with the latest row of the analysis."""

    text: str
    tree: Node
    needs_state: bool
    """Whether each step must be measured for it."""

    def holds(self, step: int, time: float, columns: Mapping[str, float]) -> bool:
        time = float(f"{time:.15g}")  # 70 steps of 0.01 do not pass 0.7
        unknown = {"dt": math.nan} if step == 0 else {}
        known = {**columns, **unknown, "step": step, "time": time, "t": time}
        return bool(abs(evaluate(self.tree, known)) > 0)


def check_names(case: Case) -> None:
    """Refuse, before any work, a condition or an output field that the output cannot serve."""
    stop_condition(case)
    for name in case.output_fields or ():
        # HDF5 takes / and . for groups, and XDMF takes : for the end of a file's name.
        plain = name.isprintable() and name == name.strip() and not {*name} & {*"/:"}
        if not name or name.startswith(".") or not plain:
            cause = "leave out / and :, a point at the start, and spaces at either end"
            raise InputError(f"{brief(name)} cannot name a dataset; {cause}", "output.fields")


def stop_condition(case: Case) -> Condition | None:
    if case.stop_when is None:
        return None
    problem = case.problem
    history = history_columns(problem)
    analysis = case.analysis.columns if case.analysis else ()
    names = dict.fromkeys(("t", *history, *analysis))
    try:
        tree = parse(case.stop_when, names, problem.parameters, _KEY)
    except InputError as error:
        more = "" if analysis else "; an [analysis] table adds its columns"
        raise InputError(f"{error.cause} (it may use {', '.join(names)}{more})", _KEY) from None
    nodes = [step.node for step in tree.steps]
    used = {str(node.value) for node in nodes if node.op == "name"} - _CLOCK
    if not any(node.op in TRUTHS for node in nodes):
        example = f"{history[-1]} < 0.5"
        raise InputError(f"needs a comparison that can change, such as {example!r}", _KEY)
    if both := used.intersection(history, analysis):
        cause = "is a column of both history.csv and analysis.csv; rename it in [analysis]"
        raise InputError(f"{min(both)} {cause}", _KEY)
    return Condition(case.stop_when, tree, not used.isdisjoint(history))
