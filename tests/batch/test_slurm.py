"""The templates, as `init` writes them, on a real SLURM with two nodes of two CPUs."""

import csv
import os
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from launch import cli
from runs import here

from sifrk_mpi import open_results

CHECKOUT = Path(__file__).parents[2]
SMALL = ["--set=grid.points=[12, 10, 14]", "--set=output.snapshots=[]"]
SCALING = [sys.executable, "-m", "sifrk_mpi", "scaling"]


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "été's $HOME"
    folder.mkdir()
    assert cli("init", cwd=folder).returncode == 0
    # Runs on different ranks are compared, and a target may choose differently for them.
    text = (folder / "case.toml").read_text().replace("\ntarget =", "\n# target =")
    text = text.replace("# step = 0.01", "step = 0.1").replace("# ramp =", "ramp =")
    (folder / "case.toml").write_text(text.replace("# scheme =", "scheme ="))
    return folder


def logs(folder):
    return "".join(path.read_text() for path in sorted(folder.glob("*.log")))


def assert_equals_plain_run(results, folder, *arguments):
    assert cli("run", *arguments, "--out=plain", cwd=folder).returncode == 0
    plain = open_results(folder / "plain")
    assert results.summary["status"] == "finished"
    assert results.times == plain.times
    np.testing.assert_allclose(results.snapshot(-1)[:], plain.snapshot(-1)[:], rtol=0, atol=1e-11)
    np.testing.assert_array_equal(results.history["step"], plain.history["step"])
    np.testing.assert_allclose(results.history["energy"], plain.history["energy"], rtol=1e-11)


def read_rows(study):
    with (study / "scaling.csv").open() as file:
        return [(row["ranks"], row["status"], row["points"]) for row in csv.DictReader(file)]


def test_job_on_four_ranks_equals_a_plain_run(slurm, folder):
    case = folder / "case.toml"
    case.write_text(case.read_text().replace("[128, 128, 128]", "[12, 10, 14]"))
    memory = re.search(r"--mem-per-cpu=\S+", here("check", case, "--ranks=4", "--nodes=2").stdout)[
        0
    ]
    job = slurm.submit(memory, "--nodes=2", "--ntasks-per-node=2", "run.sbatch", cwd=folder)
    slurm.drain()

    assert slurm.job(job)["JobState"] == "COMPLETED", logs(folder)
    assert slurm.job(job)["NodeList"] == "node[1-2]"
    results = open_results(folder / f"runs/job-{job}")
    assert (results.summary["ranks"], results.summary["nodes"]) == (4, 2)
    assert_equals_plain_run(results, folder, "case.toml")


@pytest.mark.parametrize("cause", ["USR1", pytest.param("time limit", marks=pytest.mark.slow)])
def test_stopped_job_requeues_itself_and_ends_right(slurm, folder, cause):
    # The run is endless until it has been stopped, so no machine is too fast for this test.
    text = (
        '[grid]\npoints = [24, 20, 22]\n[equation]\ndiffusivity = 1e-4\n[initial]\n'
        "random = [-0.9, 0.9]\n[output]\nsnapshots = [1e-4]\n[time]\nstep = 1e-5\nend = {}\n"
    )  # fmt: skip
    (folder / "case.toml").write_text(text.format(1000))
    limit = "--time=1" if cause == "time limit" else "--time=30"
    job = slurm.submit("--ntasks=2", "--nodes=2", limit, "long-run.sbatch", cwd=folder)
    out = folder / f"runs/job-{job}"
    slurm.wait_until(lambda: len(list(out.glob("snapshots/*.h5"))) == 2)
    slurm.output("scontrol", "hold", job)  # takes effect when the job is back in the queue
    if cause == "USR1":
        slurm.output("scancel", "--signal=USR1", job)
    slurm.wait_until(lambda: slurm.job(job)["JobState"] not in ("RUNNING", "COMPLETING"))

    assert slurm.job(job)["JobState"] == "PENDING", logs(folder)
    stopped, first_log = open_results(out).summary, logs(folder)
    assert stopped["status"] == "stopped"
    assert cause in first_log
    (folder / "case.toml").write_text(text.format(f"{stopped['steps'] + 50}e-5"))
    slurm.output("scontrol", "release", job)
    slurm.drain()

    assert (slurm.job(job)["JobState"], slurm.job(job)["Restarts"]) == ("COMPLETED", "1")
    assert logs(folder).startswith(first_log)
    assert_equals_plain_run(open_results(out), folder, "case.toml")


def test_mistake_fails_the_long_run_without_requeueing(slurm, folder):
    mistake = ["case.toml", "--set=time.stpe=1"]
    job = slurm.submit("--ntasks=2", "long-run.sbatch", *mistake, cwd=folder)
    slurm.drain()

    record = slurm.job(job)
    assert (record["JobState"], record["ExitCode"], record["Restarts"]) == ("FAILED", "2:0", "0")
    assert logs(folder).count("did you mean time.step") == 1


@pytest.mark.slow
def test_template_of_the_checkout_runs_a_whole_weak_study(slurm, tmp_path):
    path = f"PATH={Path(sys.executable).parent}:{os.environ['PATH']}"
    template = CHECKOUT / "slurm" / "weak-scaling.sbatch"
    command = ["sbatch", "--parsable", "--ntasks=2", template, "demo", *SMALL, "--steps=3"]
    job = slurm.output("env", path, *command, cwd=tmp_path)
    slurm.drain()

    assert slurm.job(job)["JobState"] == "COMPLETED", logs(tmp_path)
    rows = read_rows(tmp_path / f"runs/weak-{job}")
    assert rows == [("1", "finished", "12x10x14"), ("2", "finished", "12x20x14")]


@pytest.mark.slow
def test_study_is_submitted_through_the_users_template(slurm, folder):
    template = folder / "strong-scaling.sbatch"
    template.write_text(template.read_text().replace("# module load", "echo my modules:"))
    study = "a study; $(touch oops)"
    options = [*SMALL, "--steps=3", "--ranks", "1", "3", "8", "--out", study, "--slurm"]
    answer = slurm.execute(*SCALING, "strong", "case.toml", *options, cwd=folder)
    assert answer.stdout.count("Submitted batch job") == 3, answer.stdout + answer.stderr
    # The nodes have four CPUs, so the last job would wait for ever.
    slurm.wait_until(lambda: slurm.output("squeue", "--noheader", "--format=%C") == "8")

    collected = cli("scaling", "collect", study, cwd=folder)
    assert "missing: the 8-rank run" in collected.stdout
    grid = "12x10x14"
    expected = [("1", "finished", grid), ("3", "finished", grid), ("8", "missing", "")]
    assert read_rows(folder / study) == expected, logs(folder)
    assert logs(folder).count("my modules") == 2
    assert not (folder / "oops").exists()


def test_job_that_slurm_refuses_is_named(slurm, tmp_path):
    options = [*SMALL, "--ranks=2", "--out=study", "--slurm"]
    answer = slurm.execute("env", "SBATCH_PARTITION=none", *SCALING, "weak", *options, cwd=tmp_path)
    assert answer.returncode == 1
    assert "invalid partition" in answer.stdout
    assert "failed: the 2-rank run" in cli("scaling", "collect", "study", cwd=tmp_path).stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "per_node", "nodes_by_ranks"),
    [
        ("run", 1, {2: 2}),
        ("long-run", 1, {2: 2}),
        ("strong-scaling", 2, {1: 1, 2: 1, 4: 2}),
        ("weak-scaling", 1, {1: 1, 2: 2}),
    ],
)
def test_scripts_obey_nodes_and_keep_modules_and_log(
    slurm, folder, script, per_node, nodes_by_ranks
):
    # This interpreter starts only with what the script's line of modules has set.
    python, template = folder / "python", folder / f"{script}.sbatch"
    python.write_text(f'#!/bin/sh\n[ "$LOADED" ] && exec {shlex.quote(sys.executable)} "$@"\n')
    python.chmod(0o755)
    modules = f"export LOADED=1 PYTHONPATH={shlex.quote(str(CHECKOUT))} #"
    text = re.sub("(?m)^python=.*", "python=./python", template.read_text())
    template.write_text(text.replace("# module load", modules))
    (folder / "job.log").write_text("an earlier part\n")
    options = ["--nodes=2", f"--ntasks-per-node={per_node}", "--export=NONE", "--output=job.log"]
    short = "--steps=2" if "scaling" in script else "--set=time.end=0.1"
    job = slurm.submit(*options, template.name, *SMALL, short, cwd=folder)
    slurm.drain()

    assert slurm.job(job)["JobState"] == "COMPLETED", logs(folder)
    assert logs(folder).startswith("an earlier part")
    summaries = [open_results(path.parent).summary for path in folder.rglob("summary.json")]
    assert {each["ranks"]: each["nodes"] for each in summaries} == nodes_by_ranks
    assert not any("srun:" in path.read_text() for path in folder.rglob("log.txt"))


@pytest.mark.slow
def test_srun_fills_the_first_node_before_the_second(slurm, tmp_path):
    code = "from sifrk_mpi.batch import filling_options; print(*filling_options(3))"
    step = f"srun $({shlex.quote(sys.executable)} -c '{code}') -n 3 --label hostname | sort"
    slurm.submit("--ntasks=4", "--output=job.log", f"--wrap={step}", cwd=tmp_path)
    slurm.drain()
    assert logs(tmp_path).split()[1::2] == ["node1", "node1", "node2"]
