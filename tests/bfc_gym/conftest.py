import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def make():
    def make(scenario="paper", **changes):
        return gym.make("bfc_gym:BatteryCharge-v0", scenario=scenario, **changes).unwrapped

    return make


@pytest.fixture(scope="session")
def play():
    """Resets, plays C-rates until they or the episode end, and returns a row for the reset and each step."""

    def play(env, c_rates, seed=0, **options):
        observation, info = env.reset(seed=seed, options=options)
        rows = [{**info, "observation": observation, "reward": 0.0}]
        for c_rate in c_rates:
            if "outcome" in info:
                break
            observation, reward, terminated, truncated, info = env.step(env.to_action(c_rate))
            ends = {"terminated": terminated, "truncated": truncated}
            flags = {f"{name}_flag": raised for name, raised in info["violations"].items()}
            rows.append({**info, **ends, **flags, "observation": observation, "reward": reward})
        return pd.DataFrame(rows)

    return play


@pytest.fixture(scope="session")
def ramp():
    """A constant current, reached within the paper's slew limit."""
    return lambda c_rate, steps: np.minimum(np.arange(1, steps + 1) / 6, c_rate)


@pytest.fixture(scope="session")
def assert_agree():
    """The accuracy that the environment promises: 1 mV and 0.02 K at every step."""

    def assert_agree(found, expected):
        np.testing.assert_allclose(found["voltage_v"], expected["voltage_v"], rtol=0, atol=1e-3)
        np.testing.assert_allclose(found["temperature_c"], expected["temperature_c"], rtol=0, atol=0.02)

    return assert_agree


@pytest.fixture(scope="session")
def pybamm():
    from bfc_gym.cell.quiet import pybamm

    return pybamm


@pytest.fixture(scope="session")
def stock_charge(pybamm):
    """A constant current under PyBaMM's own `Simulation`, with no code of ours in between."""

    def stock_charge(model, parameters, amperes, steps):
        parameters.update({"Current function [A]": -amperes})
        options = {"thermal": "lumped", "heat of mixing": "false"}
        simulation = pybamm.Simulation(
            getattr(pybamm.lithium_ion, model)(options), parameter_values=parameters
        )
        times = 10.0 * np.arange(1, steps + 1)
        solution = simulation.solve([0, times[-1]], t_interp=np.r_[0, times])
        return {
            "voltage_v": solution["Voltage [V]"](times),
            "temperature_c": solution["Volume-averaged cell temperature [C]"](times),
        }

    return stock_charge


@pytest.fixture(scope="session")
def simple_cell():
    """The LG M50 as an SPM, which is quick to build and to solve."""
    return {"source": "Chen2020", "model": "SPM"}


@pytest.fixture
def bpx():
    """An invented cell in BPX 0.4, with open-circuit potentials simple enough to work out on paper."""
    return json.loads((Path(__file__).parents[1] / "stored/scenario-v1/cell.json").read_text())


@pytest.fixture(scope="session")
def start_python():
    def start_python(code, folder=None, **environment):
        return subprocess.Popen(
            [sys.executable, "-c", textwrap.dedent(code)],
            env={**os.environ, **{name: str(value) for name, value in environment.items()}},
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    return start_python


@pytest.fixture(scope="session")
def output_of():
    def output_of(process):
        with process:
            try:
                output = process.communicate(timeout=900)[0]
            finally:
                process.kill()
        assert process.returncode == 0, output
        return output

    return output_of
