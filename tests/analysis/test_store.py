import csv

import h5py
import numpy as np
import pytest
from measures import measured

from sifrk_mpi import Grid, InputError, Problem
from sifrk_mpi.analysis import Analysis
from sifrk_mpi.analysis.store import Store, make_room, read_table
from sifrk_mpi.output.atomic import publish

GRID = Grid((8, 6))


def store_of(folder, made_by="run", publish=publish, **keys):
    return Store(folder, Analysis(Problem(GRID), **keys), publish, made_by)


def moment(time, **keys):
    """At time 1 there is no domain, and at time 2 nothing is defined."""
    u = np.random.default_rng(time).uniform(-1, 1, GRID.shape) + {1: -2, 2: np.nan}.get(time, 0)
    return measured(GRID, u, time=time, **keys)


def filled(folder, times, made_by="run", **keys):
    store = store_of(folder, made_by, **keys)
    store.start()
    for time in times:
        store.append(moment(time, **keys))
    store.sync()


def content(folder):
    with h5py.File(folder / "analysis.h5") as file:
        arrays = {name: repr(dataset[:].tolist()) for name, dataset in file.items()}
    return (folder / "analysis.csv").read_text(), arrays


@pytest.mark.parametrize("times", [[0, 1, 2, 3], [1, 3], [2, 3]])
def test_both_files_hold_what_was_measured(tmp_path, times):
    filled(tmp_path, times)
    rows, last = [list(moment(time).row.values()) for time in times], moment(3)
    np.testing.assert_equal(np.loadtxt(tmp_path / "analysis.csv", delimiter=",", skiprows=1), rows)
    with h5py.File(tmp_path / "analysis.h5") as file:
        assert file.attrs["format_version"] == 1
        np.testing.assert_equal(file["table"][:], rows)
        np.testing.assert_equal(file["structure_factor"][-1], last.structure_factor)
        np.testing.assert_equal(file["volumes"][file["ends"][-2] :], last.volumes)


def test_a_kill_before_any_rename_or_within_a_row_is_mended_by_a_cut(tmp_path):
    filled(tmp_path, range(6))
    whole = content(tmp_path)
    for fatal in range(4):
        filled(tmp_path, range(4))
        calls = iter(range(99))

        def dying(path, calls=calls, fatal=fatal):
            if next(calls) >= fatal:
                raise KeyboardInterrupt
            publish(path)

        store = store_of(tmp_path, publish=dying)
        with pytest.raises(KeyboardInterrupt):
            store.cut(2)
            for time in (3, 4):
                store.append(moment(time))
                store.sync()
        with (tmp_path / "analysis.csv").open("a") as file:
            file.write("5,0.")
        assert read_table(tmp_path / "analysis.csv")["time"][:3].tolist() == [0, 1, 2]
        store = store_of(tmp_path)
        assert store.cut(2.5) is None
        for time in (3, 4, 5):
            store.append(moment(time))
        store.sync()
        assert content(tmp_path) == whole


def test_a_resume_takes_its_own_files_back_from_analyze(tmp_path):
    filled(tmp_path, [0, 3])
    own = content(tmp_path)
    for level in (0.1, 0.2):
        make_room(tmp_path)
        filled(tmp_path, [0], "analyze", level=level)
    assert store_of(tmp_path).cut(3) is None
    assert content(tmp_path) == own


def test_rows_of_another_definition_are_kept_apart(tmp_path):
    filled(tmp_path, [0, 3])
    assert "analysis-1" in store_of(tmp_path, level=0.5).cut(3)
    assert read_table(tmp_path / "analysis-1.csv")["time"].tolist() == [0, 3]
    assert read_table(tmp_path / "analysis.csv")["time"].size == 0


def test_a_newer_format_is_refused(tmp_path):
    filled(tmp_path, [0])
    with h5py.File(tmp_path / "analysis.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(InputError, match="upgrade"):
        store_of(tmp_path).cut(0)


def test_names_stay_text(tmp_path):
    names = ['a,"b"', "=1+1", "@x", "-y", "'z", "../µ/.", "<b>"]
    filled(tmp_path, [0], measures=[], integrals=dict.fromkeys(names, "u"))
    with (tmp_path / "analysis.csv").open(encoding="utf-8") as file:
        header, row = csv.reader(file)
    assert len(header) == len(row) == 8
    assert not any(cell.startswith(tuple("=+-@")) for cell in header)
    assert list(read_table(tmp_path / "analysis.csv")) == ["time", *names]
    with h5py.File(tmp_path / "analysis.h5") as file:
        assert list(file["columns"].asstr()) == ["time", *names]
