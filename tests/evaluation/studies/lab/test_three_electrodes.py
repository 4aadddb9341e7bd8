"""From a lab's three-electrode log to a controller that needs only two."""

import copy

import numpy as np
import pandas as pd
import pytest

import bfc_gym
from bfc_gym import InputError, Measurement
from bfc_gym.env import BatteryChargeEnv
from controllers import Fitted
from controllers.predictive.gp.controller import GpMpc
from evaluation.cli.fit import fit

LIMITS = {"start_soc": 0.1, "max_c_rate": 1.5, "max_slew_c_rate": 0.33, "max_temperature_c": 45.0}


@pytest.fixture
def short_log(tmp_path):
    rows = "".join(
        f"{30 * k},{k % 3},{3.5 + 0.05 * (k % 3)},25,0.{k + 10},{100 - 9 * (k % 3)}\n" for k in range(40)
    )
    (tmp_path / "log.csv").write_text("Time/s,Current/A,Voltage/V,Temperature/C,SOC,Aux 2\n" + rows)
    return tmp_path / "log.csv"


def test_any_column_can_be_the_anode(short_log):
    log = bfc_gym.read_log(short_log, anode_column="Aux 2", anode_unit="mV")
    np.testing.assert_allclose(log.anode_potential_v[:3], [0.1, 0.091, 0.082])
    assert bfc_gym.read_log(short_log).anode_potential_v is None
    with pytest.raises(InputError, match="Aux 2"):
        bfc_gym.read_log(short_log, anode_column="Aux 3")


def test_too_few_runs_for_a_hidden_limit_get_a_warning(short_log, capsys):
    anode = {"anode_column": "Aux 2", "anode_unit": "mV"}
    fit([short_log], short_log.with_suffix(".npz"), "cccv", step_s=30, capacity_ah=1.0, **anode)
    assert "cannot show that a hidden plating limit" in " ".join("".join(capsys.readouterr()).split())


def test_a_plating_limit_needs_the_anode(short_log):
    with pytest.raises(InputError, match="--anode-column"):
        fit([short_log], short_log.with_suffix(".npz"), "cccv", min_anode_potential_v=0.0, capacity_ah=1.0)


@pytest.fixture
def each_fit_once(monkeypatch):
    """Opening a saved controller repeats the fit that saving it made, if the task and the data are equal."""
    fits = []
    fit_anew = GpMpc.fit

    def fit_once(controller, task, data):
        arguments = (controller.settings, task, data)
        state = next((state for earlier, state in fits if earlier == arguments), None)
        if state is None:
            fit_anew(controller, task, data)
            fits.append((arguments, copy.copy(vars(controller))))
        else:
            vars(controller).update(state)

    monkeypatch.setattr(GpMpc, "fit", fit_once)


@pytest.mark.slow
def test_it_keeps_the_hidden_limit_in_a_loop_that_counts_its_own_soc(tmp_path, each_fit_once):
    data = bfc_gym.collect_data("blind-plating", 100)
    data.to_csv(tmp_path / "log.csv")
    table = pd.read_csv(tmp_path / "log.csv")
    table["E_ref [mV]"] = 1000 * table.pop("Anode Potential / V")
    counted = [run.soc[0] + np.cumsum(run.c_rate) * data.step_s / 3600 for run in data.runs]
    table["State of Charge / 1"] = np.hstack(counted)
    table.to_csv(tmp_path / "log.csv", index=False)
    fit(
        [tmp_path / "log.csv"],
        tmp_path / "cell",
        "gp-mpc",
        no_plot=True,
        anode_column="E_ref",
        **LIMITS,
    )

    controller, env = Fitted(tmp_path / "cell"), BatteryChargeEnv("blind-plating")
    assert controller.task.anode_is_hidden and controller.task.limits.min_anode_potential_v == 0
    for seed in range(100, 103):
        controller.reset()
        (voltage_v, temperature_c, soc, c_rate), info = env.reset(seed=seed)
        anode_v = []
        while "outcome" not in info:
            c_rate = controller.act(Measurement(info["time_s"], voltage_v, temperature_c, soc, c_rate))
            (voltage_v, temperature_c, *_), *_, info = env.step(env.to_action(c_rate))
            soc += c_rate * data.step_s / 3600
            anode_v.append(info["anode_potential_v"])
            assert info["cost"] == 0
        assert info["outcome"] == "charged" and np.median(anode_v) < 0.015
