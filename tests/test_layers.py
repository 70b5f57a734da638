"""Imports run downwards only, in the order of the table in docs/architecture.md."""

import re
from pathlib import Path

CHECKOUT = Path(__file__).parents[1]


def test_each_folder_imports_only_from_the_rows_below_it():
    page = (CHECKOUT / "docs/architecture.md").read_text()
    rows = [re.findall(r"`(\w+)/`", row) for row in re.findall(r"(?m)^\| `\w+/`[^|]*", page)]
    depth = {folder: number for number, row in enumerate(rows) for folder in row}
    for path in (CHECKOUT / "sifrk_mpi").glob("*/**/*.py"):
        folder = path.relative_to(CHECKOUT).parts[1]
        imported = set(re.findall(r"(?:from|import) sifrk_mpi\.(\w+)", path.read_text()))
        for other in imported - {folder}:
            assert depth[other] > depth[folder], f"{path} imports {other}"
