"""The lines with which a run opens, and which `check` prints."""

import math
from collections.abc import Iterator, Mapping, Sequence

from sifrk_mpi.accuracy import checked_mode
from sifrk_mpi.case import Case
from sifrk_mpi.core.arrays import Range
from sifrk_mpi.core.text import toml_text
from sifrk_mpi.engine.contract import Traffic
from sifrk_mpi.engine.methods import METHODS, advice
from sifrk_mpi.initial.domain import labelled_file
from sifrk_mpi.model.equations import Equations
from sifrk_mpi.model.grid import AXES, Grid
from sifrk_mpi.output.sizes import size_text
from sifrk_mpi.stepping.options import Options
from sifrk_mpi.stepping.setup import Setup

_LABEL_WIDTH = 12
_OWN_BOUNDARY_KEYS = ("boundary", "boundary_values", "surface_value")


def describe(
    case: Case, method: str, process_grid: Sequence[int], ranks_per_node: int
) -> dict[str, str]:
    """What is to be run, and how."""
    problem, options, ranks = case.problem, case.options, math.prod(process_grid)
    walls = ["/".join(dict.fromkeys(faces)) for faces in problem.grid.kinds]
    shown = ", ".join(walls) if len(set(walls)) > 1 else walls[0]
    until = f", or until {case.stop_when}" if case.stop_when else ""
    task, used = options.task(problem), METHODS[method]
    fields = ", ".join(_field(problem, name) for name in problem.fields)
    lines = {
        "case": case.name,
        "grid": f"{_product(problem.grid.points)}, {shown}, {options.precision}",
        "boundaries": "\n".join(_boundaries(case)),
        "fields": "" if fields == "u" else fields,
        "time": f"{options.scheme.name}, {_steps(options)}, to t = {case.end:g}{until}",
        "method": f"{method}, chosen by auto" if options.method == "auto" else method,
        "target": _target(case),
        "ranks": f"{ranks}, process grid {_product(process_grid)}",
        "messages": traffic_text(used.traffic(task, process_grid, ranks_per_node)),
        "advice": None if case.choice else advice(used, task, ranks, ranks_per_node),
    }
    return {label: text for label, text in lines.items() if text}


def domain_lines(grid: Grid, inside: Sequence[int], sampled: bool = False) -> dict[str, str]:
    """`inside` has the domain's cells by rank, and is empty if there is no domain."""
    if not inside:
        return {}
    typed, cells = grid.domain, sum(inside)
    if isinstance(typed, dict):
        file = labelled_file(typed)
        labels = (each if isinstance(each, str) else f"{each:.10g}" for each in file.map or ())
        typed = f"the labels {', '.join(labels)} of {file.path}"
    share = f"{cells:,} cells, a porosity of {cells / math.prod(grid.points):.4g}"
    share = f"by a sample, about {share}" if sampled else share
    lines = {"domain": " ".join(typed.split()) + f"\n{share}"}
    if len(inside) > 1 and cells:
        least, most = (each * len(inside) / cells for each in (min(inside), max(inside)))
        idle = f"; {inside.count(0):,} of {len(inside):,} have none" if 0 in inside else ""
        lines["load"] = f"ranks hold {least:.2f} to {most:.2f} times the mean of cells inside{idle}"
    return lines


def verdict(case: Case, setup: Setup) -> dict[str, str]:
    """What the set-up has derived."""
    problem, guarantee, lines = case.problem, setup.guarantee, {}
    bounds, kappas = setup.bounds_by_field(problem), setup.kappa_by_field(problem)
    if analysis := case.analysis:
        own = [*analysis.integrals, *analysis.probes]
        shapes = ", ".join(name for name in analysis.columns[1:] if name not in own)
        phase = f"{shapes} of {analysis.of} > {analysis.level_within(bounds):z.7g}"
        measured = ", ".join([phase, *own] if shapes else own)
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
    return setup.warned(case.choice.warning if case.choice else None, level).warnings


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


def _boundaries(case: Case) -> Iterator[str]:
    """The kinds and values of each axis that has values, and the fields' own as they are typed."""
    grid = case.problem.grid
    for name, values in grid.boundary_values.items():
        faces = zip(grid.kinds[AXES.index(name)], values, strict=True)
        yield f"{name}: " + " | ".join(_face(kind, value) for kind, value in faces)
    for field in case.problem.fields:
        keys = (case.problem.view.key(field, name) for name in _OWN_BOUNDARY_KEYS)
        for key in keys:
            if key in case.entries and not key.startswith("grid."):
                yield f"{key} = {_typed(case.entries[key])}"


def _face(kind: str, value: float | str) -> str:
    if kind == "neumann":
        return kind
    return f"{kind} {value}" if isinstance(value, str) else f"{kind} {value:g}"


def _typed(value: object) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{axis}: {_typed(each)}" for axis, each in value.items())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_typed, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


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


def _target(case: Case) -> str:
    if not (case.target and case.choice):
        return f"{case.target.error:g} rms; the settings are given" if case.target else ""
    settings = toml_text(case.choice.settings).strip()
    return f"{case.target.error:g} rms; {case.choice.basis}. Chosen:\n{settings}"


def _steps(options: Options) -> str:
    if options.tolerance is None:
        if isinstance(options.ramp, tuple):
            return f"steps up to {options.step:g} by the schedule in time.ramp"
        return f"step {options.step:g}" + (" after a ramp" if options.ramp else "")
    longest = f", steps up to {options.max_step:g}" if options.max_step else ""
    return f"tolerance {options.tolerance:g}{longest}"


def _product(counts: Sequence[int]) -> str:
    return " x ".join(map(str, counts))
