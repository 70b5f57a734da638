"""Measures a run's error against a second solution, and says what it finds. It only observes."""

from collections.abc import Mapping
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, choose

Keys = Mapping[str, Any] | None
"""Those of [accuracy]."""


def checked_mode(accuracy: Keys) -> str:
    if not isinstance(accuracy, Mapping | None):
        cause = f'needs a dict such as {{"check": "off"}}, not {brief(accuracy)}'
        raise InputError(cause, "accuracy")
    given = {choose(key, ["check"], "accuracy"): value for key, value in (accuracy or {}).items()}
    return choose(given.get("check", "auto"), ("auto", "whole", "off"), "accuracy.check")
