"""What a convergence study shows, in words."""

import math
from collections.abc import Iterator

from sifrk_mpi.job.banner import aligned
from sifrk_mpi.job.convergence import NORMS, REFINEMENTS, Study, refined
from sifrk_mpi.job.richardson import Differences
from sifrk_mpi.stepping.options import Options


def findings(study: Study, end: float, error: float | None) -> str:
    """For a system, the table holds the largest of its fields' errors."""
    rms, largest = (_worst(study, norm) for norm in NORMS)
    scheme = study.runs[0].options.scheme
    orders = f"{rms.order:.2f} observed (in the max norm {largest.order:.2f})"
    lines = {
        "order": f"{'not observed' if rms.ends_in_rounding or math.isnan(rms.order) else orders};"
        f" {scheme.name} is of order {scheme.order}",
        "errors": f"estimates at t = {end:g}, of the time steps alone and not of the grid",
    }
    if len(fields := study.differences["rms"]) > 1:
        errors = (f"{name} {_shown(_error(each, 0))}" for name, each in fields.items())
        lines["by field"] = f"rms error of the first run: {', '.join(errors)}"
    if error:
        advice = (f"{norm} error {error:g}: {_advice(study, norm, error, end)}" for norm in NORMS)
        lines["step for"] = "\n".join(advice)
    return f"\n{_table(study)}\n\n{aligned(lines)}"


def doubts(study: Study) -> Iterator[str]:
    first, rms = study.runs[0], _worst(study, "rms")
    if rms.only_rounding:
        yield "the runs differ by rounding only, so no order shows; a longer step may do as well"
    elif rms.ends_in_rounding:
        yield "the last two runs differ by rounding only, so no order shows; try a longer step"
    elif not rms.asymptotic:
        if rms.errors is None and rms.swamped:
            finding = "κτ is above 1 in all three, so the error is unknown"
        elif rms.errors is None:
            finding = "their differences do not fall, so the error is unknown"
        else:
            finding = (
                f"their order is {rms.order:.2f}, not {rms.nominal_order}, so errors are rough"
            )
        advice = f"Try {_settings(refined(first, REFINEMENTS[-1]))}"
        if not (first.options.ramp or first.options.tolerance or rms.order > rms.nominal_order):
            advice += ", or for rough initial data time.ramp=true"
        yield f"the runs are not yet in the asymptotic range: {finding}. {advice}"
    if study.substep < first.longest_step * (1 - 1e-9):
        yield (
            f"the reaction's flow takes substeps of at most {study.substep:.3g}, which longer steps"
            " share, so the estimates leave out the flow's error; start from that step to see it"
        )


def _table(study: Study) -> str:
    adaptive = study.runs[0].options.tolerance is not None
    heads = ["tolerance", "longest step"] if adaptive else ["step"]
    rows = [[*heads, "steps", "seconds", *(f"{norm} error" for norm in NORMS)]]
    for k, run in enumerate(study.runs):
        sizes = [run.options.tolerance, run.longest_step] if adaptive else [run.options.step]
        errors = (max(_error(d, k) for d in study.differences[norm].values()) for norm in NORMS)
        work = f"{run.steps:,}", f"{run.seconds:.2f}"
        rows.append([*(f"{size:.6g}" for size in sizes), *work, *map(_shown, errors)])
    return "\n".join("".join(f"{cell:<14}" for cell in row).rstrip() for row in rows)


def _advice(study: Study, norm: str, error: float, end: float) -> str:
    factors = []
    for each in study.differences[norm].values():
        factor = each.refinement_for(error)
        if factor is None:
            reason = "rounding is larger" if each.errors else "the runs do not converge yet"
            return f"no step can be named for this error: {reason}"
        # A field at rounding allows any step that was tried, and says nothing of longer ones.
        factors += [] if each.only_rounding and factor == 1 else [factor]
    factor = min(min(factors, default=1.0), end / study.runs[0].longest_step)
    beyond = not REFINEMENTS[-1] <= factor <= REFINEMENTS[0]
    return _settings(refined(study.runs[0], factor)) + ", a prediction beyond the runs" * beyond


def _settings(options: Options) -> str:
    if options.tolerance is None:
        return f"time.step={options.step:.3g}"
    return f"time.tolerance={options.tolerance:.3g} with time.max_step={options.max_step:.3g}"


def _worst(study: Study, norm: str) -> Differences:
    fields = study.differences[norm].values()
    return max(fields, key=lambda each: (not each.only_rounding, _error(each, 0)))


def _error(differences: Differences, run: int) -> float:
    return differences.errors[run] if differences.errors else math.inf


def _shown(error: float) -> str:
    return f"{error:.2e}" if error < math.inf else "unknown"
