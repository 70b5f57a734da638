"""The report's page: what the run was, the bound's verdict, its history, its cost and its case."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sifrk_mpi.output.results import Results
from sifrk_mpi.report.analysis import analysis_sections
from sifrk_mpi.report.charts import history_chart
from sifrk_mpi.report.grains import grain_sections
from sifrk_mpi.report.markup import Html, cards, note, section, sentence, tag
from sifrk_mpi.report.snapshots import film_sections, snapshot_sections
from sifrk_mpi.report.verdict import verdict

STYLE = Path(__file__).with_name("style.css")
# The page runs no script and loads nothing, and the browser is told to hold it to that.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
METHODS = {"fft": "FFT"}
STATUS_TEXT = {
    "finished": "The run finished at {}.",
    "running": "When this page was made, the run was at {} and still going, or had been killed.",
    "stopped": "The run stopped early at {}. The resume command continues it.",
    "failed": "The run failed after {}.",
}


def page(results: Results) -> str:
    name = results.folder.resolve().name
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="generator", content="sifrk-mpi"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": POLICY}),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", f"{name} · sifrk-mpi"),
        tag("style", Html(STYLE.read_text(encoding="utf-8"))),
    )
    versions = results.summary["versions"]
    main = tag(
        "main",
        _header(name, results),
        verdict(results),
        *grain_sections(results),
        *analysis_sections(results),
        *film_sections(results),
        *snapshot_sections(results),
        _history(results),
        _phases(results.summary),
        section("Case", tag("pre", results.case_text)),
        note(" · ".join(f"{library} {version}" for library, version in versions.items())),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, tag('body', main), lang='en')}\n"


def _header(name: str, results: Results) -> Html:
    summary, history = results.summary, results.history
    status = summary["status"]
    time = history["time"].max(initial=summary["time"])
    steps = history["step"].max(initial=summary["steps"])
    seconds, memory = summary["seconds_per_step"], summary["peak_memory_bytes"]
    limit, ranks = summary.get("step_limit"), summary["ranks"]
    facts = {
        "Grid": " × ".join(map(str, results.grid.points)),
        "Porosity": (porosity := summary.get("porosity")) and f"{porosity:.4g}",
        "Scheme": f"{summary['scheme']}, {summary['precision']}",
        "Method": METHODS.get(method := summary.get("method", "fft"), method),
        "Bound proved up to a step of": limit and f"{limit:.4g}",
        "Steps": f"{int(steps):,}",
        "Ranks": f"{ranks}, oversubscribed" if summary["oversubscribed"] else ranks,
        "Time per step": seconds and _duration(seconds),
        "Peak memory": memory and f"{memory / 2**30:,.2f} GiB",
    }
    listed = [tag("div", tag("dt", key), tag("dd", value)) for key, value in facts.items() if value]
    return tag(
        "header",
        tag("h1", name),
        tag(
            "p",
            tag("span", status, class_=f"status {status}"),
            STATUS_TEXT.get(status, "{}").format(f"t = {time:g}"),
            f" {sentence(summary['message'])}" if summary["message"] else "",
        ),
        tag("dl", *listed),
    )


def _history(results: Results) -> Html:
    history, time = results.history, results.history["time"]
    charts = []
    if np.isfinite(history.get("energy", np.nan)).any():
        charts.append(("Energy", history_chart(time, {"energy": history["energy"]})))
    if "max_norm" in history and (u := results.fields.get("u", {})).get("bounds_claimed"):
        chart = history_chart(time, {"max |u|": history["max_norm"]}, [max(map(abs, u["bounds"]))])
        charts.append(("Max norm against the bound", chart))
    steps = history_chart(time[1:], {"step": history["dt"][1:]}, from_zero=True)
    charts.append(("Step size", steps))
    for name, field in results.fields.items():
        prefix = f"{name}_" if f"{name}_min" in history else ""
        curves = {column: history[prefix + column] for column in ("min", "max", "mean")}
        bounds = field["bounds"] if field["bounds_claimed"] else ()
        charts.append((f"Range and mean of {name}", history_chart(time, curves, bounds)))
    return section("History", cards(charts))


def _phases(summary: Mapping[str, Any]) -> Html:
    phases = {"set-up": summary["setup_seconds"], **summary["phases"]}
    total = sum(phases.values())
    rows = [
        tag(
            "tr",
            tag("th", phase),
            tag("td", _duration(seconds)),
            tag("td", f"{seconds / total:.0%}"),
            tag("td", tag("div", class_="bar", style=f"width:{seconds / total:.1%}")),
        )
        for phase, seconds in phases.items()
    ]
    return section("Time per phase", note("Wall time, mean over the ranks."), tag("table", *rows))


def _duration(seconds: float) -> str:
    for unit, size in (("h", 3600), ("min", 60), ("s", 1)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1000:.3g} ms"
