"""time.stop_when, on the exact solution u = exp(-t) u₀."""

import math

import pytest
from runs import SYSTEM, TINY, contents, ended, here, sets, stopped_at, stored

from sifrk_mpi import open_results

DECAY = [
    *sets(equation_reaction="-u", equation_diffusivity=0, initial_expression="(x + 1) / 1.375"),
    *sets(time_scheme="strang", time_step=0.01, time_end=9, output_snapshots=[]),
]


def decay(out, condition, **more):
    result = here("run", TINY, "--out", out, *DECAY, *sets(time_stop_when=condition, **more))
    ended(result, 0, f"time.stop_when holds: {condition}")
    return open_results(out)


@pytest.mark.parametrize("rows", [1, 50])
def test_it_ends_at_the_first_step_where_it_holds_however_few_the_rows(out, rows):
    results = decay(out, "max < 0.5", output_history_every=rows, analysis_every=0.25)
    assert results.summary["status"] == "finished"
    assert results.summary["steps"] == math.ceil(100 * math.log(2)) == 70
    last = results.times[-1], results.history["time"][-1], results.analysis["time"][-1]
    assert last == pytest.approx([0.7] * 3)


@pytest.mark.parametrize(("condition", "steps"), [("t > 0.7", 71), ("dt < 0.02", 1)])
def test_neither_rounding_nor_the_start_is_taken_for_a_step(out, condition, steps):
    assert decay(out, condition).summary["steps"] == steps


def test_a_column_of_the_analysis_counts_when_it_is_measured(out):
    # The last cells fall below the level at t = 0.69.
    results = decay(out, "fraction == 0", analysis_every=0.25, analysis_level=0.5)
    assert results.times == [0, 0.75]
    assert list(results.analysis["time"]) == [0, 0.25, 0.5, 0.75]


def test_a_resume_remembers_the_latest_analysis(out):
    settings = sets(time_stop_when="fraction < 0.2 and t >= 0.6", analysis_every=0.5)
    stopped_at(55, "run", TINY, "--out", out, *DECAY, *settings, *sets(analysis_level=0.5))
    ended(here("resume", out), 0, "Finished at t = 0.6 ")


def test_such_a_run_stays_finished_until_its_condition_changes(out):
    decay(out, "max < 0.5")
    before = contents(out)
    ended(here("resume", out, *sets(time_end=20)), 0, "is finished", "--set time.stop_when=")
    assert contents(out) == before
    (out / "summary.json").unlink()  # as if killed just after the last checkpoint
    ended(here("resume", out), 0, "after 70 steps")
    ended(here("resume", out, *sets(time_stop_when="max < p", parameters_p=0.4)), 0, "92 steps")
    ended(here("resume", out, *sets(parameters_p=0.25)), 0, "after 139 steps")
    ended(here("resume", out, *sets(time_stop_when="", time_end=1.5)), 0, "after 150 steps")
    assert open_results(out).times == pytest.approx([0, 0.7, 0.92, 1.39, 1.5])


def test_a_condition_that_holds_from_the_start_is_a_warning(out):
    result = here("run", SYSTEM, "--out", out, *sets(time_stop_when="eta_max > moment"))
    ended(result, 0, "holds from the start")
    assert list(stored(out, "snapshot")) == list(stored(out, "slice")) == [0]


@pytest.mark.parametrize(
    ("case", "settings", "said"),
    [
        (TINY, sets(time_stop_when="fraction > 0.9"), "an [analysis] table adds its columns"),
        (TINY, sets(time_stop_when="enrgy < 1"), "did you mean energy"),
        (TINY, sets(time_stop_when="max"), "needs a comparison"),
        (SYSTEM, sets(time_stop_when="energy < 1"), "unknown name"),
        (TINY, sets(time_stop_when="mean < 1", analysis_integrals='{mean = "u"}'), "of both"),
    ],
)
def test_a_condition_that_cannot_be_tested_is_refused(out, case, settings, said):
    ended(here("run", case, "--out", out, *settings), 2, "time.stop_when", said)
    ended(here("check", case, *settings), 2, "time.stop_when", said)
    assert not out.exists()
