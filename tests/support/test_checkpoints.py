"""A checkpoint gives back exactly what was saved or nothing, and its ranks agree when to save."""

import errno
import signal
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jdcev_fem as jd
from jdcev_fem._support import checkpoints
from jdcev_fem._support.ranks import default_comm


def opened(folder, case="one"):
    inputs = {"the case": case, "the mesh": "8"}
    return checkpoints.checkpointing(folder, "test", inputs, default_comm())


@pytest.mark.filterwarnings("ignore:.*is damaged")
def test_no_damage_to_a_file_changes_what_is_read(tmp_path):
    field = np.linspace(0, 1, 5) ** 0.5
    with opened(tmp_path) as checkpoint:
        checkpoint.write("u", {"step": 7, "t": 0.1}, {"field": field})
        (path,) = tmp_path.iterdir()
        whole = path.read_bytes()
        flipped = [
            whole[:k] + bytes([whole[k] ^ 1]) + whole[k + 1 :] for k in range(0, len(whole), 3)
        ]
        refused = 0
        for data in [*flipped, *(whole[:k] for k in range(0, len(whole), 37)), whole]:
            path.write_bytes(data)
            if (part := checkpoint.read("u")) is None:
                refused += 1
            else:  # The change fell on a time stamp, for one.
                assert part.record == {"step": 7, "t": 0.1}
                assert part.arrays["field"].tobytes() == field.tobytes()
    assert part is not None
    assert refused > len(flipped) / 2


def test_a_checkpoint_of_other_inputs_is_kept_and_not_used_even_if_renamed(tmp_path):
    with opened(tmp_path) as checkpoint:
        checkpoint.write("u", 1)
    (first,) = tmp_path.iterdir()
    with (
        pytest.warns(UserWarning, match=r"differs in the case\)"),
        opened(tmp_path, "two") as other,
    ):
        assert (other.parts(), other.read("u")) == ([], None)
        other.write("u", 2)
    (second,) = set(tmp_path.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    with opened(tmp_path, "two") as other, pytest.warns(UserWarning, match="is damaged"):
        assert other.read("u") is None
    assert checkpoint.read("u").record == 1


def test_a_kill_during_a_write_leaves_the_previous_file_whole(python, tmp_path):
    code = f"""
import os, numpy
from jdcev_fem._support.checkpoints import checkpointing
from jdcev_fem._support.ranks import default_comm
with checkpointing({str(tmp_path)!r}, "test", {{"the case": "one", "the mesh": "8"}},
                   default_comm()) as checkpoint:
    checkpoint.write("u", "old")
    numpy.save = lambda *_, **__: os.kill(os.getpid(), 9)
    checkpoint.write("u", "new", {{"field": numpy.ones(3)}})
"""
    assert python("-c", code).status == -signal.SIGKILL
    assert len(list(tmp_path.iterdir())) == 2
    with opened(tmp_path) as checkpoint:
        assert [checkpoint.read(name).record for name in checkpoint.parts()] == ["old"]
    assert len(list(tmp_path.iterdir())) == 1


def test_a_full_disk_gives_a_warning_and_keeps_the_previous_file(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with opened(tmp_path) as checkpoint:
        assert checkpoint.write("u", "old")
        monkeypatch.setattr(zipfile.ZipFile, "writestr", fail)
        with pytest.warns(UserWarning, match="not saved: .*no space left"):
            assert not checkpoint.write("u", "new")
        assert checkpoint.read("u").record == "old"


def test_the_interval_grows_with_the_run_up_to_five_minutes(tmp_path, monkeypatch):
    now, saves = 0.0, []
    monkeypatch.setattr(checkpoints.time, "monotonic", lambda: now)
    with opened(tmp_path) as checkpoint:
        while (now := now + 1) < 5000:
            if checkpoint.is_due():
                checkpoint.write("u", now)
                saves.append(now)
    gaps = np.diff([0, *saves])
    assert (gaps[0], gaps[-1], gaps.max()) == (2, 300, 300)
    assert all(gaps <= np.maximum(2, np.array(saves) / 10 + 1))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_hosts_handler_is_called_after_the_save_and_is_put_back(number, tmp_path):
    events = []

    def handler(*_):
        events.append("host")

    previous = signal.signal(number, handler)
    try:
        with pytest.raises((KeyboardInterrupt, SystemExit)), opened(tmp_path) as checkpoint:
            signal.raise_signal(number)
            signal.raise_signal(number)  # A launcher may forward what the terminal also sent.
            events.append(checkpoint.is_due())
        assert (events, signal.getsignal(number)) == ([True, "host"], handler)
    finally:
        signal.signal(number, previous)


def test_another_thread_can_save_though_it_catches_no_signals(tmp_path):
    def save():
        with opened(tmp_path) as checkpoint:
            return checkpoint.write("u", 1)

    assert ThreadPoolExecutor().submit(save).result()


@pytest.mark.parametrize("folder", ["file", "", 5])
def test_a_checkpoint_needs_a_folder(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(jd.InputError, match=r"^checkpoint = .*folder"), opened(folder):
        pass


def test_a_signal_to_one_rank_stops_all_at_the_same_step(mpirun, tmp_path):
    code = f"""
import signal
from mpi4py import MPI
from jdcev_fem._support.checkpoints import checkpointing
comm = MPI.COMM_WORLD
try:
    with checkpointing({str(tmp_path)!r}, "test", {{}}, comm) as checkpoint:
        for step in range(10):
            if (comm.rank, step) == (1, 4):
                signal.raise_signal(signal.SIGTERM)
            save, stop = checkpoint.is_due_on(comm)
            if save:
                checkpoint.write(str(comm.rank), step)
            if stop:
                break
except SystemExit as error:
    saved = [checkpoint.read(name).record for name in checkpoint.parts()]
    print(f"{{error.code}} {{saved}};", end="")  # One write, so that the ranks' texts do not mix.
"""
    assert mpirun(2, "-c", code, timeout=60).out == "143 [4, 4];" * 2
