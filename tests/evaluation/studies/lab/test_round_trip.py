"""From the simulated LG M50, through a cycler's export format, to a controller that charges it."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import bfc_gym
import controllers
from controllers import Fitted
from evaluation.cli.fit import fit


def rewrite_as_a_cycler_would(export, log, ramps):
    """Samples 0.5 to 1.5 s apart, out of step with the current, in other units, rounded, with no SOC."""
    rng, parts = np.random.default_rng(0), []
    for _, run in pd.read_csv(export).groupby("Run"):
        ends_s = run["Test Time / s"].to_numpy()
        time_s = ends_s[0] - 10 + np.cumsum(rng.uniform(0.5, 1.5, 20 * len(run)))
        time_s = time_s[time_s < ends_s[-1]]
        current_a = run["Current / A"].to_numpy()
        held_a = current_a[np.searchsorted(ends_s, time_s)]
        logged_a = np.interp(time_s, ends_s, current_a) if ramps else held_a
        temperature_c = np.interp(time_s, ends_s, run["Surface Temperature / degC"])
        # The export has only the ends of steps. In between, the drop over 25 mΩ follows the current at once.
        behind_resistance_v = np.interp(time_s, ends_s, run["Voltage / V"] - 0.025 * current_a)
        columns = {
            "Zeit [h]": (time_s / 3600).round(7),
            "Strom [mA]": (-1000 * logged_a).round(1),
            "Spannung [mV]": (1000 * (behind_resistance_v + 0.025 * logged_a)).round(1),
            "Temperatur [K]": (temperature_c + 273.15).round(2),
        }
        parts.append(pd.DataFrame(columns))
    table = pd.concat(parts).to_csv(sep=";", decimal=",", index=False)
    log.write_text("Prüfung;Zelle 7\n\n" + table, encoding="cp1252")


def charge(controller, data):
    """The charge time, and whether any limit was broken."""
    env = gym.make("BatteryCharge-v0", scenario="lgm50").unwrapped
    controller.fit(env.task, data)
    controller.reset(env.task, 0)
    observation, info = env.reset(seed=0)
    broken = False
    while "outcome" not in info:
        c_rate = controller.act(bfc_gym.Measurement.from_observation(observation, info["time_s"]))
        observation, *_, info = env.step(env.to_action(c_rate))
        broken |= any(info["violations"].values())
    assert info["outcome"] == "charged"
    return info["charge_time_s"], broken


@pytest.fixture(scope="module")
def data():
    return bfc_gym.collect_data("lgm50", seed=0)


@pytest.fixture(scope="module")
def direct_s(data):
    charge_time_s, _ = charge(controllers.make("deepc"), data)
    return charge_time_s


@pytest.mark.slow
@pytest.mark.parametrize("ramps", [False, True])
def test_a_controller_from_a_log_matches_the_one_fitted_directly(tmp_path, data, direct_s, ramps):
    data.to_csv(tmp_path / "export.csv")
    rewrite_as_a_cycler_would(tmp_path / "export.csv", tmp_path / "log.txt", ramps)
    cell = {"capacity_ah": data.capacity_ah, "initial_soc": ["0.1"]}
    fit([tmp_path / "log.txt"], tmp_path / "cell", "deepc", scenario="lgm50", no_plot=True, **cell)

    from_log_s, broken = charge(Fitted(tmp_path / "cell"), None)
    print(f"Fitted directly: {direct_s:.1f} s. From the log: {from_log_s:.1f} s.")
    assert not broken
    assert from_log_s == pytest.approx(direct_s, rel=0.01)
