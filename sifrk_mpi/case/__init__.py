"""Case files: from TOML and `--set` to the objects of a run, and back."""

from sifrk_mpi.case.case import Case, load_case
from sifrk_mpi.case.library import builtin_cases
from sifrk_mpi.case.outputs import Slices
from sifrk_mpi.case.overrides import Overrides
from sifrk_mpi.case.template import commented_case

__all__ = ["Case", "Overrides", "Slices", "builtin_cases", "commented_case", "load_case"]
