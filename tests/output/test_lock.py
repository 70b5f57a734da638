import json
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

from sifrk_mpi.core.errors import InputError
from sifrk_mpi.output import lock
from sifrk_mpi.output.lock import Lock


def leave_lock(folder, **holder):
    (folder / ".claim-3").write_text(json.dumps(holder) + "\n")


def test_a_requeued_job_takes_its_lock_back_without_waiting(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "41")
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    leave_lock(tmp_path, machine="another", job="41", restarts=None)
    Lock(tmp_path, say=pytest.fail).release()
    assert not list(tmp_path.iterdir())


def test_a_reused_process_number_does_not_keep_a_lock_alive(tmp_path):
    leave_lock(tmp_path, **lock._identity() | {"started": "1"})
    taken = Lock(tmp_path, say=pytest.fail)
    assert taken.held()
    taken.release()


def test_a_living_process_keeps_its_lock_even_if_it_stands_still(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0)
    leave_lock(tmp_path, **lock._identity())
    with pytest.raises(InputError, match="in use"):
        Lock(tmp_path, say=pytest.fail)


def test_of_many_jobs_that_find_a_dead_lock_one_gets_the_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0)
    (tmp_path / ".claim-1").touch()
    together, look = Barrier(6), lock.lock_files

    def look_at_the_same_moment(folder):
        found = look(folder)
        together.wait(60)
        return found

    monkeypatch.setattr(lock, "lock_files", look_at_the_same_moment)
    with ThreadPoolExecutor(6) as pool:
        attempts = [pool.submit(Lock, tmp_path, lambda _: None) for _ in range(6)]
    (winner,) = [attempt.result() for attempt in attempts if not attempt.exception()]
    winner.release()
    assert sum(isinstance(attempt.exception(), InputError) for attempt in attempts) == 5
