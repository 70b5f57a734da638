"""Measures a run's error against a second solution, and says what it finds. It only observes."""

from collections.abc import Mapping
from typing import Any

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.core.text import brief, choose

Keys = Mapping[str, Any] | None
"""Those of [accuracy]."""


def checked_keys(accuracy: Keys) -> dict[str, Any]:
    if not isinstance(accuracy, Mapping | None):
        cause = f'needs a dict such as {{"check": "off"}}, not {brief(accuracy)}'
        raise InputError(cause, "accuracy")
    return {choose(k, ["check", "target"], "accuracy"): v for k, v in (accuracy or {}).items()}


def checked_mode(accuracy: Keys) -> str:
    mode = checked_keys(accuracy).get("check", "auto")
    return choose(mode, ("auto", "whole", "off"), "accuracy.check")
