"""One self-contained HTML page about an output folder. Matplotlib is loaded only to draw it."""

import os
from pathlib import Path

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.output import results
from sifrk_mpi.output.atomic import replace_text
from sifrk_mpi.report.markup import tag

__all__ = ["Results", "open_results", "write_report"]


class Results(results.Results):
    """What a run had written when it was opened. A notebook displays it as the report."""

    def _repr_html_(self) -> str:
        from sifrk_mpi.report.page import page

        # A frame keeps the page's styles from the notebook, and the notebook's from the page.
        size = "width:100%;height:720px;border:0;resize:vertical"
        return str(tag("iframe", srcdoc=page(self), sandbox="", title="Report", style=size))


def open_results(folder: str | os.PathLike[str]) -> Results:
    """Open the output folder of a run: finished, stopped or still going."""
    return Results(Path(folder))


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write `report.html` into an output folder, and return its path."""
    from sifrk_mpi.report.page import page

    target, text = Path(folder) / "report.html", page(open_results(folder))
    try:
        replace_text(target, text)
    except OSError as error:
        raise InputError(f"{target} cannot be written: {error.strerror}") from None
    return target
