"""The lines with which a run opens, and which `check` prints."""

import math
from collections.abc import Mapping, Sequence

from sifrk_mpi.accuracy import checked_mode
from sifrk_mpi.case import Case
from sifrk_mpi.core.arrays import Range
from sifrk_mpi.engine.contract import Traffic
from sifrk_mpi.engine.methods import METHODS, advice
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.output.sizes import size_text
from sifrk_mpi.stepping.options import Options
from sifrk_mpi.stepping.setup import Setup

_LABEL_WIDTH = 12


def describe(
    case: Case, method: str, process_grid: Sequence[int], ranks_per_node: int
) -> dict[str, str]:
    """What is to be run, and how."""
    problem, options, ranks = case.problem, case.options, math.prod(process_grid)
    walls = ["/".join(dict.fromkeys(faces)) for faces in problem.grid.walls]
    shown = ", ".join(walls) if len(set(walls)) > 1 else walls[0]
    until = f", or until {case.stop_when}" if case.stop_when else ""
    task, used = options.task(problem), METHODS[method]
    fields = ", ".join(_field(problem, name) for name in problem.fields)
    lines = {
        "case": case.name,
        "grid": f"{_product(problem.grid.points)}, {shown}, {options.precision}",
        "fields": "" if fields == "u" else fields,
        "time": f"{options.scheme.name}, {_steps(options)}, to t = {case.end:g}{until}",
        "method": f"{method}, chosen by auto" if options.method == "auto" else method,
        "ranks": f"{ranks}, process grid {_product(process_grid)}",
        "messages": traffic_text(used.traffic(task, process_grid, ranks_per_node)),
        "advice": advice(used, task, ranks, ranks_per_node),
    }
    return {label: text for label, text in lines.items() if text}


def verdict(case: Case, setup: Setup) -> dict[str, str]:
    """What the set-up has derived."""
    problem, guarantee, lines = case.problem, setup.guarantee, {}
    bounds, kappas = setup.bounds_by_field(problem), setup.kappa_by_field(problem)
    if analysis := case.analysis:
        level = f" > {analysis.level_within(bounds):z.7g}"
        measured = f"{', '.join(analysis.columns[1:])} of {analysis.of}{level}"
        lines["analysis"] = f"{measured}, at {len(case.analysis_times):,} times"
    texts = {}
    for name in problem.fields:
        kind = " as a working range" if name in _estimated(problem, setup) else ""
        follows = problem.fields[name][0] in setup.control.monitors.followed
        kappa = "follows the state" if follows else f"= {kappas[name]:z.7g}"
        texts[name] = f"{interval(bounds[name])}{kind}, kappa {kappa}"
    lines["bounds"] = by_field(problem, texts)
    if guarantee.step_limit:
        lines["step limit"] = f"{guarantee.step_limit:.6g}, up to which the bound is proved"
    lines["guaranteed"] = f"{'yes' if guarantee.holds else 'no'}: {guarantee.reason}"
    is_off = checked_mode(case.accuracy) == "off"
    measured = 'accuracy.check = "off" leaves it unknown' if is_off else "the run measures it"
    return lines | {"accuracy": f"a bound says nothing of the error; {measured}"}


def warnings(case: Case, setup: Setup) -> list[str]:
    """The set-up's, and the analysis's own."""
    bounds, estimated = setup.bounds_by_field(case.problem), _estimated(case.problem, setup)
    level = case.analysis.level_warning(bounds, estimated) if case.analysis else None
    return setup.warned(level).warnings


def traffic_text(traffic: Traffic) -> str:
    """Empty if nothing leaves a node."""
    if not traffic.messages:
        return ""
    sent = f"{traffic.messages:,} of {size_text(traffic.bytes / traffic.messages)}"
    return (
        f"{sent} from a rank to other nodes in each exchange, {size_text(traffic.bytes)} in all;"
        f" exchanges in a step: {traffic.exchanges}"
    )


def by_field(problem: Equations, texts: Mapping[str, str]) -> str:
    """A line for each field."""
    return "\n".join(problem.view.label(name) + text for name, text in texts.items())


def interval(ends: Range) -> str:
    return f"[{ends[0]:z.7g}, {ends[1]:z.7g}]"


def aligned(lines: Mapping[str, str]) -> str:
    rows = (f"{label:<{_LABEL_WIDTH}}{text}" for label, text in lines.items())
    return "\n".join(row.replace("\n", "\n" + " " * _LABEL_WIDTH) for row in rows)


def _estimated(problem: Equations, setup: Setup) -> list[str]:
    """The fields that have only a working range, and no invariant bounds."""
    limits = setup.stabilization.limits
    return [n for n, own in problem.fields.items() if not all(limits[k].invariant for k in own)]


def _field(problem: Equations, name: str) -> str:
    places = problem.fields[name]
    notes = [f"{len(places)} members"] if name in problem.families else []
    if problem.components[places[0]].mobility:
        notes.append("conserved")
    return f"{name} ({', '.join(notes)})" if notes else name


def _steps(options: Options) -> str:
    if options.tolerance is None:
        return f"step {options.step:g}" + (" after a ramp" if options.ramp else "")
    longest = f", steps up to {options.max_step:g}" if options.max_step else ""
    return f"tolerance {options.tolerance:g}{longest}"


def _product(counts: Sequence[int]) -> str:
    return " x ".join(map(str, counts))
