"""The report's section about the bound."""

from collections.abc import Iterator, Mapping
from typing import Any

from sifrk_mpi.output.results import Results
from sifrk_mpi.report.markup import Html, sentence, tag


def verdict(results: Results) -> Html:
    summary, fields = results.summary, results.fields
    guaranteed, exceeded = summary["bound_guaranteed"], summary["bound_exceeded"]
    is_system = "fields" in summary
    return tag(
        "section",
        tag("h2", _title(None if is_system else fields["u"], guaranteed, exceeded)),
        tag("p", sentence(summary["bound_reason"], fields)),
        _table(fields, exceeded) if is_system else _finding(fields["u"], exceeded),
        *(tag("p", sentence(text, fields), class_="warning") for text in summary["warnings"]),
        id="bound",
        class_=f"verdict {'broken' if exceeded else 'kept' if guaranteed else 'open'}",
    )


def _title(scalar: Mapping[str, Any] | None, guaranteed: bool, exceeded: bool) -> str:
    if exceeded:
        left = f"u left {_range(scalar['bounds'])}" if scalar else "A field left its bounds"
        return left + ", although the bound is proved" * guaranteed
    promise = "guaranteed" if guaranteed else "not guaranteed"
    if scalar is None:
        return f"The fields are {promise} to stay in their bounds"
    if not scalar["bounds_claimed"]:
        return "No bound is claimed for u"
    return f"u is {promise} to stay in {_range(scalar['bounds'])}"


def _finding(field: Mapping[str, Any], exceeded: bool) -> Html:
    least, most = field["extremes"]
    place = f": {_place(field, exceeded)}" * field["bounds_claimed"]
    return tag("p", f"The values measured lie between {least:.7g} and {most:.7g}{place}.")


def _table(fields: Mapping[str, Mapping[str, Any]], exceeded: bool) -> Html:
    def rows() -> Iterator[Html]:
        yield tag("tr", *(tag("th", each) for each in ("field", "bounds", "κ", "measured", "")))
        for name, field in fields.items():
            claimed = field["bounds_claimed"]
            cells = (
                name + f" ({field['count']} members)" * bool(field["count"]),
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
