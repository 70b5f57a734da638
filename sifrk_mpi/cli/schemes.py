"""Stages, order and bound verdict of each scheme, or of a tableau file."""

import argparse
import json
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sifrk_mpi.schemes.proof import Verdict
    from sifrk_mpi.schemes.scheme import Scheme

STATUS = {"proved": "proved", "violated": "condition violated", "undecided": "undecided"}
THEOREMS = {"butcher": "Butcher form", "shu_osher": "Shu-Osher form", "convexity": "convexity"}
OMEGAS = """\
ω⁺ and ω⁻ are the longest ω for which u + ωf(u) and u - ωf(u) stay within the bounds.
`check` prints the limit for your own reaction."""
DOUBLE_WELL_STEPS = 1 / 2, 4  # ω⁺ and ω⁻ of u - u³


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "scheme",
        nargs="?",
        metavar="NAME or FILE",
        help="one scheme in full, such as sifrk64, 'SSP-sIFRK(3,3)' or my-tableau.toml",
    )
    parser.add_argument("--json", action="store_true", help="print a JSON list, a scheme an item")


def execute(args: argparse.Namespace) -> int:
    from sifrk_mpi.core.errors import InputError
    from sifrk_mpi.schemes.registry import KEY, SCHEMES, find_scheme

    try:
        schemes = list(SCHEMES.values()) if args.scheme is None else [find_scheme(args.scheme)]
    except InputError as error:
        raise InputError(error.cause) if error.key == KEY else error from None
    if args.json:
        print(json.dumps([_record(scheme) for scheme in schemes], indent=2))
    else:
        print(_overview(schemes) if args.scheme is None else _details(schemes[0]))
    return 0


def _record(scheme: "Scheme") -> dict[str, Any]:
    from sifrk_mpi.schemes.order import rounded_order

    return {
        "name": scheme.name,
        "stages": scheme.stages,
        "order": scheme.order,
        "order_to_rounding": scheme.order if scheme.splits else rounded_order(scheme.tableau),
        **_verdict_record(scheme.verdict),
        "theorems": {name: _verdict_record(each) for name, each in scheme.theorems.items()},
        "step_limit": _limit_record(scheme),
        "conserves_mean": scheme.conserves_mean,
        "estimate_order": scheme.estimate_order,
        "registers": scheme.plan(1.0, 1.0).registers,
        "c": [str(c) for c in scheme.tableau.c],
        "a": [[str(a) for a in row] for row in scheme.tableau.a],
    }


def _limit_record(scheme: "Scheme") -> dict[str, Any] | None:
    if not (limits := scheme.step_limits):
        return None
    return {
        "forward": str(limits.forward),
        "both_ways": str(limits.both_ways),
        "double_well": limits.longest(*DOUBLE_WELL_STEPS),
    }


def _limit(scheme: "Scheme") -> str:
    """Up to which step the bound is proved with κ = 0; nothing, if at none."""
    if not (limits := scheme.step_limits):
        return ""
    forms = [f"{limits.forward} ω⁺"] if limits.forward else []
    if limits.both_ways > limits.forward:
        forms.append(f"{limits.both_ways} min(ω⁺, ω⁻)")
    example = limits.longest(*DOUBLE_WELL_STEPS)
    return f"proved up to a step of {' or '.join(forms)}, which is {example:.4g} for u - u³"


def _verdict_record(verdict: "Verdict") -> dict[str, Any]:
    witness = None if verdict.witness is None else str(verdict.witness)
    return {
        "verdict": verdict.status,
        "reason": verdict.reason,
        "stage": verdict.stage,
        "witness": witness,
    }


def _overview(schemes: list["Scheme"]) -> str:
    table = [["scheme", "stages", "order", "adaptive", "keeps mean", "bound at any step"]]
    for scheme in schemes:
        verdict = scheme.verdict
        bound = "proved" if verdict.proved else _sentence(verdict)
        if not verdict.proved and (limit := _limit(scheme)):
            bound = f"{bound}; with κ = 0, {limit}" if scheme.stabilized else f"no: {limit}"
        abilities = map(_yes, (scheme.estimate_order, scheme.conserves_mean))
        table.append([scheme.name, str(scheme.stages), str(scheme.order), *abilities, bound])
    return (
        f"{_columns(table)}\n\n{OMEGAS}\n"
        "sifrk<s>2 and ssp<s>2 exist for other numbers of stages too.\n"
        "`schemes NAME` shows a scheme in full, and `schemes FILE` judges a tableau of your own."
    )


def _details(scheme: "Scheme") -> str:
    from sifrk_mpi.schemes.order import ROUNDING, rounded_order
    from sifrk_mpi.schemes.tableau import short

    order, tableau = str(scheme.order), scheme.tableau
    if (rounded := rounded_order(tableau)) > scheme.order and not scheme.splits:
        order += f" exactly; {rounded} if errors of {ROUNDING:g} in the conditions are allowed"
    facts = [
        ["stages", str(scheme.stages)],
        ["order", order],
        ["adaptive steps", _yes(scheme.estimate_order)],
        ["keeps the mean", _yes(scheme.conserves_mean)],
        ["registers", str(scheme.plan(1.0, 1.0).registers)],
        ["bound at any step", STATUS[scheme.verdict.status]],
        *([f"  by {THEOREMS[name]}", _sentence(each)] for name, each in scheme.theorems.items()),
        *([["bound with κ = 0", _limit(scheme)]] if scheme.step_limits else []),
    ]
    butcher = {"c": [(c,) for c in tableau.c[1:]], "a": tableau.a}
    title = "Tableau where L = κ" if scheme.exact_for_constants else "Butcher form"
    forms = {"Substeps of the reaction's flow" if scheme.splits else title: butcher}
    if "shu_osher" in scheme.theorems:
        form = tableau.written_as or tableau.shu_osher()
        forms["Shu-Osher form"] = {"alpha": form.alpha, "beta": form.beta}
    blocks = [f"{scheme.name}: {scheme.summary}", _columns(facts)]
    for title, parts in forms.items():
        columns = [
            [name, *_columns([list(map(short, row)) for row in rows]).splitlines()]
            for name, rows in parts.items()
        ]
        table = _columns([list(line) for line in zip(*columns, strict=True)], gap="  |  ")
        blocks.append(f"{title}\n{table}")
    return "\n\n".join([*blocks, OMEGAS] if scheme.step_limits else blocks)


def _sentence(verdict: "Verdict") -> str:
    return f"{STATUS[verdict.status]}: {verdict.reason}"


def _yes(fact: object) -> str:
    return "yes" if fact else "no"


def _columns(table: list[list[str]], gap: str = "  ") -> str:
    widths = [max(map(len, column)) for column in zip_longest(*table, fillvalue="")]
    return "\n".join(gap.join(map(str.ljust, row, widths)).rstrip() for row in table)
