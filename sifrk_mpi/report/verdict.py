"""The report's sections about the bound and about the error."""

from collections.abc import Iterator, Mapping
from typing import Any

from sifrk_mpi.accuracy.words import measured, percent
from sifrk_mpi.output.results import Results
from sifrk_mpi.report.markup import Html, sentence, tag


def verdict(results: Results) -> Html:
    summary, fields = results.summary, results.fields
    guaranteed, exceeded = summary["bound_guaranteed"], summary["bound_exceeded"]
    is_system = "fields" in summary
    bound = tag(
        "section",
        tag("h2", _title(None if is_system else fields["u"], guaranteed, exceeded)),
        tag("p", sentence(summary["bound_reason"], fields)),
        _table(fields, exceeded) if is_system else _finding(fields["u"], exceeded),
        id="bound",
        class_=f"verdict {'broken' if exceeded else 'kept' if guaranteed else 'open'}",
    )
    return Html(bound + _accuracy(results))


def _accuracy(results: Results) -> Html:
    summary = results.summary
    table, warnings = summary.get("accuracy", {}), summary["warnings"]  # None in the first release.
    is_measured = table.get("rms") is not None
    title = "The error is unknown"
    if is_measured:
        title = f"The time steps err by {percent(table['rms'])} rms"
    found = measured(table, summary["time"]) if table else "This run did not measure its error."
    return tag(
        "section",
        tag("h2", title),
        tag("p", f"A bound says nothing of the error. {found}"),
        *(tag("p", sentence(text, results.fields), class_="warning") for text in warnings),
        id="accuracy",
        class_=f"verdict {'kept' if is_measured and not warnings else 'open'}",
    )


def _title(scalar: Mapping[str, Any] | None, guaranteed: bool, exceeded: bool) -> str:
    if exceeded:
        left = f"u left {_range(scalar['bounds'])}" if scalar else "A field left its bounds"
        return f"{left}, although the bound is proved" if guaranteed else left
    promise = "guaranteed" if guaranteed else "not guaranteed"
    if scalar is None:
        return f"The fields are {promise} to stay in their bounds"
    if not scalar["bounds_claimed"]:
        return "No bound is claimed for u"
    return f"u is {promise} to stay in {_range(scalar['bounds'])}"


def _finding(field: Mapping[str, Any], exceeded: bool) -> Html:
    least, most = field["extremes"]
    place = f": {_place(field, exceeded)}" if field["bounds_claimed"] else ""
    return tag("p", f"The values measured lie between {least:.7g} and {most:.7g}{place}.")


def _table(fields: Mapping[str, Mapping[str, Any]], exceeded: bool) -> Html:
    def rows() -> Iterator[Html]:
        yield tag("tr", *(tag("th", each) for each in ("field", "bounds", "κ", "measured", "")))
        for name, field in fields.items():
            claimed = field["bounds_claimed"]
            cells = (
                f"{name} ({field['count']} members)" if field["count"] else name,
                _range(field["bounds"]) if claimed else "none claimed",
                f"{field['kappa']:.4g}",
                _range(field["extremes"]),
                _place(field, exceeded) if claimed else "",
            )
            yield tag("tr", *(tag("td", cell) for cell in cells))

    return tag("div", tag("table", *rows()), class_="fields")


def _place(field: Mapping[str, Any], exceeded: bool) -> str:
    (low, high), (least, most) = field["bounds"], field["extremes"]
    excess = max(low - least, most - high)
    if exceeded and excess > 0:
        return f"outside by {excess:.3g}"
    return "inside the bounds up to rounding" if excess > 0 else "inside the bounds"


def _range(ends: list[float]) -> str:
    return f"[{ends[0]:z.7g}, {ends[1]:z.7g}]"
