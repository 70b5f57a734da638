"""analysis.csv and analysis.h5, read back."""

from functools import cached_property
from pathlib import Path

import numpy as np

from sifrk_mpi.analysis.store import STEM, open_arrays, read_table
from sifrk_mpi.core.arrays import Array
from sifrk_mpi.core.errors import InputError


class StoredAnalysis(dict[str, Array]):
    """The table's columns by name. While a run goes on, `arrays` may lack the newest rows."""

    def __init__(self, folder: Path) -> None:
        table, self._path = folder / f"{STEM}.csv", folder / f"{STEM}.h5"
        try:
            super().__init__(read_table(table) if table.exists() else {})
        except (OSError, ValueError) as error:
            raise InputError(f"{table} is damaged; move it away ({error})") from None

    @cached_property
    def arrays(self) -> dict[str, Array]:
        """The datasets of analysis.h5, and its `definition`; none if there is no such file."""
        if not self._path.exists():
            return {}
        try:
            with open_arrays(self._path) as file:
                definition = {"definition": np.asarray(file.attrs["definition"])}
                return {name: dataset[:] for name, dataset in file.items()} | definition
        except (OSError, KeyError) as error:
            raise InputError(f"{self._path} is damaged; move it away ({error})") from None

    def structure_factor(self, index: int) -> tuple[Array, Array]:
        """k and S(k) at the time of one row; -1 is the newest."""
        return self.arrays["wavenumber"], self.arrays["structure_factor"][index]

    def volumes(self, index: int) -> Array:
        """Each domain's volume at the time of one row, falling."""
        return np.repeat(*self.distinct_volumes(index))

    def distinct_volumes(self, index: int) -> tuple[Array, Array]:
        """The same as the distinct volumes, and how many domains have each."""
        ends = self.arrays["ends"]
        rows = slice(np.append(0, ends[:-1])[index], ends[index])
        return self.arrays["volumes"][rows], self.arrays["counts"][rows]
