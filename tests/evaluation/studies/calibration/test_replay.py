"""`bfc replay`, on logs of a cell with known parameters."""

import numpy as np
import pytest
from matplotlib.image import imread

from bfc_gym import Dataset, Run, load_scenario
from bfc_gym.env import BatteryChargeEnv

REPLAY = "replay log.csv --scenario spm.toml --json --no-plot"


def test_a_cell_follows_its_own_log(bfc, measure, write_log):
    write_log(*measure())
    report = bfc(REPLAY)
    assert (report["initial_soc"], report["ambient_c"]) == pytest.approx((0.9, 10), abs=1e-3)
    assert report["voltage_rms_v"] < 3e-4
    assert report["voltage_worst_v"] < 2e-3
    assert report["temperature_worst_k"] < 0.02
    assert (report["stopped"], report["followed_s"]) == (None, 61 * 60)


def test_a_cell_is_replayed_with_its_degradation_modes_and_is_not_calibrated(bfc, tmp_path, write_log):
    modes = "lithium_loss = 0.15\nanode_loss = 0.1\ncathode_kinetics_factor = 0.5"
    (tmp_path / "aged.toml").write_text(f'base = "spm.toml"\n[conditions]\n{modes}\n')
    env = BatteryChargeEnv(load_scenario("aged.toml"))
    infos = [env.reset(seed=0)[1]] + [env.step(env.to_action(c_rate))[-1] for c_rate in [0] * 6 + [0.8] * 150]
    names = ("time_s", "c_rate", "voltage_v", "temperature_c")
    time_s, c_rate, voltage_v, temperature_c = ([info[name] for info in infos] for name in names)
    write_log(*np.array([time_s, env.task.capacity_ah * np.array(c_rate), voltage_v, temperature_c]))
    assert bfc(REPLAY.replace("spm", "aged"))["voltage_rms_v"] < 2e-3
    assert bfc(REPLAY)["voltage_rms_v"] > 0.02
    assert "lithium_loss" in bfc("calibrate log.csv --scenario aged.toml --out cell.toml", 2)


def test_a_short_gap_under_load_is_simulated_through(bfc, measure, write_log):
    table = measure()
    write_log(*table[:, (table[0] < 700) | (table[0] > 900)])
    report = bfc(REPLAY)
    assert (len(report["segments"]), report["voltage_worst_v"] < 2e-3) == (1, True)


def test_errors_are_averaged_over_time_and_reported_by_phase(bfc, measure, write_log):
    time_s, current_a, voltage_v, temperature_c = measure()
    kept = (current_a >= 0) | (np.arange(len(time_s)) % 5 == 0) | (np.roll(current_a, -1) >= 0)
    off = current_a < -7
    write_log(*np.array([time_s, current_a, voltage_v + 0.05 * off, temperature_c - 2 * off])[:, kept])
    report = bfc(REPLAY)
    share = np.sqrt(25 / 61)
    assert report["voltage_rms_v"] == pytest.approx(0.05 * share, rel=0.01)
    assert report["temperature_rms_k"] == pytest.approx(2 * share, rel=0.01)
    assert report["voltage_worst_v"] == pytest.approx(0.05, abs=1e-3)
    for phase, volts in {"discharge": 0.05, "end_of_discharge": 0.05, "rest": 0, "charge": 0}.items():
        assert report["phases"][phase]["voltage_rms_v"] == pytest.approx(volts, abs=1e-3)


def test_replay_takes_the_log_flags_and_draws_a_plot(bfc, measure, write_log):
    time_s, current_a, voltage_v, _ = measure()
    write_log(time_s / 60, -1000 * current_a, voltage_v, header="a,b,c", name="$x^$.csv")
    flags = "--time-column a --time-unit min --current-column b --current-unit mA --voltage-column c"
    line = f"replay '$x^$.csv' --scenario spm.toml {flags}"
    assert "The ambient is the scenario's, 25 °C" in bfc(line)
    assert imread("$x^$.csv.replay.png").std() > 0.05
    report = bfc(f"{line} --ambient-c 10 --json")
    assert (report["voltage_rms_v"] < 3e-4, report["temperature_rms_k"]) == (True, None)


def test_a_model_that_runs_empty_is_reported_and_scored_up_to_there(bfc, measure, write_log):
    write_log(*measure())
    report = bfc(f"{REPLAY} --initial-soc 0.3")
    assert report["stopped"]["time_s"] == pytest.approx(60 + 0.3 * 5.153 / 7.5 * 3600, rel=0.05)
    assert "empty" in report["stopped"]["reason"]
    assert report["voltage_rms_v"] > 0.3
    assert report["phases"]["charge"]["voltage_rms_v"] is None
    assert "stopped at" in bfc("replay log.csv --scenario spm.toml --initial-soc 0.3")


@pytest.mark.parametrize("stale_row", [False, True])
def test_a_log_that_starts_under_load_gets_its_soc_from_that_voltage(bfc, measure, write_log, stale_row):
    table = measure()
    table = table[:, np.argmax(table[1] < 0) :]
    write_log(*(np.c_[table[:, 0] * [1, 0, 1, 1], table] if stale_row else table))
    report = bfc(REPLAY)
    assert report["initial_soc"] == pytest.approx(0.9, abs=0.003)
    assert "guess" in report["warnings"][-1]


def test_each_segment_starts_from_its_own_rest_and_ambient(bfc, measure, write_log):
    later = measure(("Rest for 1 minute", "Charge at 5 A for 10 minutes"), ambient_c=30.0, soc=0.2)
    write_log(*np.c_[measure(), later + np.array([[1e5], [0], [0], [0]])])
    report = bfc(REPLAY)
    starts = [(each["initial_soc"], each["ambient_c"]) for each in report["segments"]]
    np.testing.assert_allclose(starts, [(0.9, 10), (0.2, 30)], atol=1e-3)
    assert report["voltage_rms_v"] < 3e-4


def test_a_cell_that_starts_warm_takes_its_ambient_from_a_long_rest(bfc, write_log):
    time_s = np.arange(0, 9000, 30.0)
    # Chen2020 has 42.8 J/K, and 53.1 cm² to cool it.
    temperature_c = 20 + 8 * np.exp(-time_s * 10 * 0.00531 / 42.78)
    write_log(time_s, 0 * time_s, 3.7 + 0 * time_s, temperature_c)
    report = bfc(f"{REPLAY} --positive charge")
    assert report["ambient_c"] == pytest.approx(20, abs=0.01)
    assert report["temperature_worst_k"] < 0.02


def test_a_saved_dataset_is_replayed_in_amperes(bfc, measure):
    time_s, *readings = measure(
        ("Rest for 1 minute", "Charge at 5 A for 10 minutes"), ambient_c=30.0, soc=0.2
    )
    amperes, volts, celsius = (np.interp(np.arange(10, 660, 10) - 1e-3, time_s, each) for each in readings)
    Dataset([Run(amperes.round() / 2, volts, celsius, 0 * volts)], 10.0, 2.0).save("data.npz")
    assert bfc("replay data.npz --scenario spm.toml --json --no-plot")["voltage_rms_v"] < 2e-3


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--ambient-c 298", "kelvin"),
        ("--ambient-c nan", "finite"),
        ("--initial-soc 50", "percentage"),
        ("--initial-soc 0.1,0.2", "1 segments"),
        ("--plot log.csv", ".png"),
    ],
)
def test_bad_flags_are_refused(bfc, samples, write_log, flags, message):
    write_log(*samples)
    assert message in bfc(f"replay log.csv --scenario spm.toml {flags}", code=2)
