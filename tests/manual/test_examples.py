"""The example controllers do what their files say."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import controllers
import evaluation

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_controller_charges_as_its_python_twin_does(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLES / "c", tmp_path / "c"))
    instructions = Path("charger.py").read_text()
    subprocess.run(re.search("cc -.*", instructions)[0].split(), check=True)
    name = re.search(r"bfc bench -c (\S+)", instructions)[1]

    in_c = evaluation.run_episode(name, "paper-short")
    in_python = evaluation.run_episode(f"{EXAMPLES / 'my_controller.py'}:Headroom", "paper-short")
    assert (in_c.metrics["outcome"], in_c.metrics["safe"]) == ("charged", True)
    np.testing.assert_allclose(in_c.trajectory["c_rate"], in_python.trajectory["c_rate"], atol=1e-5)
    assert in_c.trajectory["diagnostic_temperature_loop_c_rate"][0] == pytest.approx(1 + 31 - 0.3 - 25)
    controllers.check(name, steps=5)


@pytest.mark.slow
def test_the_learned_controller_estimates_the_anode_and_keeps_it_above_the_limit():
    episode = evaluation.run_episode(str(EXAMPLES / "learned_controller.py"), "blind-plating", seed=101)
    near_limit = episode.trajectory.query("anode_potential_v < 0.05")
    error_v = near_limit["diagnostic_anode_potential_v"] - near_limit["anode_potential_v"]
    assert (episode.metrics["outcome"], episode.metrics["safe"]) == ("charged", True)
    assert len(near_limit) > 50 and error_v.abs().mean() < 0.01
