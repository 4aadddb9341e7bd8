import os
import subprocess
import sysconfig
import textwrap
import time
from pathlib import Path

import pytest

TIMINGS = ["fit_s", "act_ms_median", "act_ms_p99"]


@pytest.fixture(scope="session")
def brief():
    """The paper's cell on a charge of a few dozen steps."""
    from bfc_gym import load_scenario

    return load_scenario("paper-short").replace(name="brief", target_soc=0.55, max_time_s=600)


@pytest.fixture(scope="session")
def write():
    def write(file, text):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(text), encoding="utf-8")
        return file

    return write


@pytest.fixture
def folder(tmp_path, monkeypatch, write):
    """An empty current folder, but for the scenario `brief.toml`."""
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "brief.toml", 'base = "paper-short"\ntarget_soc = 0.55\nmax_time_s = 600')
    return tmp_path


@pytest.fixture
def start():
    """Starts an installed command, and ends it after the test."""
    processes = []

    def start(command, *arguments, **environment):
        process = subprocess.Popen(
            [Path(sysconfig.get_path("scripts"), command), *map(str, arguments)],
            env={**os.environ, "COLUMNS": "80", **environment},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )
        processes.append(process)
        return process

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def bfc(start):
    """Runs `bfc`, checks its exit code, and returns what it printed."""

    def bfc(*arguments, code=0, **environment):
        process = start("bfc", *arguments, **environment)
        output = process.communicate(timeout=300)[0]
        assert process.returncode == code, output
        assert "Traceback" not in output
        return output

    return bfc


@pytest.fixture(scope="session")
def wait_until():
    def wait_until(condition):
        deadline = time.monotonic() + 180
        while not (result := condition()):
            assert time.monotonic() < deadline, "it never happened"
            time.sleep(0.05)
        return result

    return wait_until


@pytest.fixture(scope="session")
def assert_same_episodes():
    import pandas as pd

    def assert_same(first, second):
        pd.testing.assert_frame_equal(
            first.drop(columns=TIMINGS), second.drop(columns=TIMINGS), check_exact=True
        )

    return assert_same


@pytest.fixture(scope="session")
def stored_results():
    return Path(__file__).parents[1] / "stored" / "results-v1"
