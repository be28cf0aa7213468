"""The command with standard streams that are closed, full, a terminal, or a pipe nobody reads."""

import json
import os
import subprocess
import sys

import pytest

QUICK = "price ubs --method asymptotic"
WARNS = "price ubs --json --petsc ksp_typ=cg --petsc ksp_converged_reason"


def shell(line, **streams):
    command = ["sh", "-c", f'exec "$0" -m jdcev_fem {line}', sys.executable]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
    return subprocess.run(command, text=True, timeout=120, **streams)


@pytest.fixture
def unread_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    yield writing
    os.close(writing)


def test_json_goes_to_a_file_from_a_terminal(tmp_path):
    screen, terminal = os.openpty()
    with (tmp_path / "out.json").open("w") as file:
        status = shell("curve jpm --maturities 1 --json", stdout=file, stderr=terminal).returncode
    os.close(screen), os.close(terminal)
    assert status == 0
    assert json.loads((tmp_path / "out.json").read_text())["maturities"] == [1]


@pytest.mark.parametrize("redirection", ["<&- 2>&-", "2>/dev/full"])
def test_messages_that_cannot_be_written_do_not_cost_the_result(redirection):
    done = shell(f"{WARNS} {redirection}")
    assert (done.returncode, round(json.loads(done.stdout)["price"], 2)) == (0, 102.61)
    assert shell(f"price nothing {redirection}").returncode == 2


def test_nor_do_messages_that_nobody_reads(unread_pipe):
    done = shell(WARNS, stderr=unread_pipe)
    assert (done.returncode, round(json.loads(done.stdout)["price"], 2)) == (0, 102.61)


@pytest.mark.parametrize("options", ["", "--json"])
def test_files_are_written_with_standard_output_closed(tmp_path, options):
    done = shell(f"init '{tmp_path}/new.toml' {options} >&-")
    assert (done.returncode, done.stderr) == (0, "")
    assert "[bond]" in (tmp_path / "new.toml").read_text()


@pytest.mark.parametrize("line", [QUICK, "--version", "--help"])
def test_output_that_nobody_reads_is_dropped_but_a_full_disk_is_an_error(line, unread_pipe):
    unread = shell(line, stdout=unread_pipe)
    assert (unread.returncode, unread.stderr) == (0, "")
    full = shell(f"{line} >/dev/full")
    assert full.returncode == 1
    assert full.stderr == "error: cannot write to standard output: no space left on device\n"
