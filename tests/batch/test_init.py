import sys
from pathlib import Path
from unittest import mock

import pytest
from launch import cli, execute
from runs import ended, here

from sifrk_mpi.batch import filling_options, job_scripts
from sifrk_mpi.case import load_case
from sifrk_mpi.case.template import TARGET

TEMPLATES = ["long-run.sbatch", "run.sbatch", "strong-scaling.sbatch", "weak-scaling.sbatch"]


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_writes_the_case_and_the_templates_of_the_checkout(tmp_path):
    assert cli("init", cwd=tmp_path).returncode == 0
    assert sorted(contents(tmp_path)) == ["case.toml", *TEMPLATES]
    assert load_case(tmp_path / "case.toml").settings == load_case("demo", TARGET).settings
    for name in TEMPLATES:
        original = (Path(__file__).parents[2] / "slurm" / name).read_text().splitlines()
        written = (tmp_path / name).read_text().splitlines()
        changed = [old for old, new in zip(original, written, strict=True) if old != new]
        assert changed == ["python=python", "case=demo"]


def test_overwrites_nothing(tmp_path):
    (tmp_path / "case.toml").write_text("mine")
    (tmp_path / "run.sbatch").symlink_to("not yet there")
    first = cli("init", cwd=tmp_path)
    assert first.returncode == 0
    assert "kept  case.toml" in first.stdout
    assert (tmp_path / "case.toml").read_text() == "mine"
    assert not (tmp_path / "not yet there").exists()

    second = cli("init", cwd=tmp_path)
    assert second.returncode == 2
    assert "overwrites nothing" in second.stderr


def test_unknown_case_writes_nothing(tmp_path):
    result = cli("init", "dmeo", cwd=tmp_path)
    assert result.returncode == 2
    assert "demo" in result.stderr
    assert not contents(tmp_path)


@pytest.mark.parametrize("name", TEMPLATES)
def test_names_stay_text_in_job_scripts(name, tmp_path, monkeypatch):
    text = 'l\'été \\1 "$(touch oops)" `touch oops` *; \n#SBATCH --hold'
    # Stand-ins for the interpreter and for srun, which show the words that reach them.
    python, srun = tmp_path / f"python {text}", tmp_path / "srun"
    python.write_text('#!/bin/sh\nprintf "<%s>" "$@"\n')
    srun.write_text('#!/bin/sh\nshift 2\nexec "$@"\n')
    for program in (python, srun):
        program.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    (tmp_path / name).write_text(job_scripts(text)[name])

    result = execute(["bash", name], cwd=tmp_path, env={"PATH": f"{tmp_path}:/usr/bin:/bin"})
    assert result.stdout.startswith("<-m><sifrk_mpi>")
    assert result.stdout.endswith(f"<{text}>")
    assert not (tmp_path / "oops").exists()


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("", "case"),
        ("--set time.end=1", "case"),
        ("wave", "wave"),
        ("--set time.end=1 wave", "wave"),
    ],
)
def test_a_job_runs_its_scripts_case_unless_another_is_named(words, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    ended(here("init"), 0)
    (tmp_path / "srun").write_text('#!/bin/sh\nshift 5\nprintf "%s\\n" "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    said = execute(["bash", "run.sbatch", *words.split()], env={"PATH": f"{tmp_path}:/bin"}).stdout
    with mock.patch("sifrk_mpi.cli.run.launch", return_value=0) as launch:
        ended(here(*said.splitlines()), 0)
    assert Path(launch.call_args.args[0].case).stem == name


@pytest.mark.parametrize(("ranks", "nodes"), [(1, 1), (8, 1), (9, 2), (17, 3), (20, 3), (99, 3)])
def test_a_run_takes_no_more_nodes_than_it_fills(ranks, nodes, monkeypatch):
    monkeypatch.setenv("SLURM_TASKS_PER_NODE", "8(x2),4")
    assert filling_options(ranks) == [f"--nodes={nodes}", "--distribution=plane=8"]
