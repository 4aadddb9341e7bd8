"""From a failure in a report to that very episode in a debugger, on a scenario like those of `field`."""

import html
import re
import shlex

import pandas as pd
import pytest

import evaluation
from evaluation.cli.app import app

pytestmark = pytest.mark.slow

SCENARIO = """
    base = "brief.toml"
    conditions.resistance_spread = 0.2
    judging = { seeds_per_fit = 2, stream = 1 }
    sensors.faults = [{ kind = "voltage_drift", size = -0.01, start_s = 20 }]
    lab = { conditions.resistance_spread = 0, sensors.faults = [] }
"""
MINE = """
    import os, random

    class Mine:
        def __init__(self, step: float):
            self.step = step

        def fit(self, task, data):
            self.top = 1 + data.runs[0].c_rate.sum() % 0.1 + 0.1 * random.random()

        def act(self, measurement):
            self.diagnostics = {"top": self.top}
            if "DEBUG" in os.environ and measurement.time_s == 30:
                breakpoint()
                raise KeyError("typo")
            return min(measurement.c_rate + self.step, self.top - 0.1 * random.random())
"""


def test_the_reports_command_repeats_a_failure_where_a_debugger_can_stop_it(
    bfc, folder, write, monkeypatch, capsys
):
    write(folder / "my field.toml", SCENARIO)
    write(folder / "my.py", MINE)
    arguments = ("-c", "Ours=my.py", "--sweep", "step=0.1,0.9", "--seeds", "3", "--out", "out", "-j", "1")
    output = bfc("bench", "-s", "my field.toml", *arguments)
    page = html.unescape((folder / "out/report.html").read_text(encoding="utf-8"))
    [command] = re.findall("<code>(.*?)</code>", page)
    assert command == "bfc episode -s 'my field.toml' -c my.py,step=0.9 --seed 3" and command in output
    assert "conditions.resistance_spread</th><td>0</td><td>0.2</td>" in page
    assert "sensors.faults</th><td>none</td><td>voltage_drift</td>" in page
    assert (folder / "out/plots/sweep.png").exists()

    results = evaluation.load_results("out")
    row = results.episodes.set_index("controller").loc["Ours (step=0.9)"]
    assert (row["fault"], row["fault_start_s"], row["fault_size"]) == ("voltage_drift", 20, -0.01)
    app(shlex.split(command)[1:], standalone_mode=False)
    printed = capsys.readouterr().out
    assert (
        f"resistance_factor={row['drawn_resistance_factor']:.3g}" in printed and "not safe: slew" in printed
    )
    assert "voltage_drift from 20 s" in printed and list(folder.glob("results/episodes/*.png"))
    [file] = folder.glob("results/episodes/*.csv")
    stored = results.trajectory("my field", "Ours (step=0.9)", 3).drop(columns="act_ms")
    pd.testing.assert_frame_equal(pd.read_csv(file)[stored.columns], stored, rtol=1e-12)

    stops = []
    monkeypatch.setenv("DEBUG", "1")
    monkeypatch.setattr("sys.breakpointhook", lambda: stops.append("breakpoint"))
    monkeypatch.setattr("pdb.post_mortem", lambda traceback: stops.append("post mortem"))
    assert app([*shlex.split(command)[1:], "--pdb"], standalone_mode=False) == 1
    printed = capsys.readouterr()
    assert stops == ["breakpoint", "post mortem"] and len(pd.read_csv(file)) == 4
    assert re.findall(r'File ".*/(.*)"', printed.err) == ["my.py"] and "act at 30 s: KeyError" in printed.out
