"""The `[lab]` table and the fleet logs: what is learned from, where that is not what is scored."""

import numpy as np
import pytest

from bfc_gym import Dataset, InputError, Lab, Scenario, collect_data, load_scenario

COLD = {"ambient_c": 10.0, "conditions": {"capacity_factor": 0.8}}


@pytest.fixture
def load(tmp_path):
    def load(text, name="field.toml"):
        (tmp_path / name).write_text(text)
        return load_scenario(tmp_path / name)

    return load


@pytest.mark.slow
def test_one_line_gives_a_changed_scenario_the_data_of_its_base(load):
    changed = 'base = "blind-plating"\ninitial_soc = 0.4\n[conditions]\nresistance_factor = 2\n'
    transfer = load(changed + '[lab]\nbase = "blind-plating"')
    assert collect_data(transfer, charges=2) == collect_data("blind-plating", charges=2)
    assert (transfer.initial_soc, transfer.in_lab.initial_soc) == (0.4, 0.1)
    assert transfer.fingerprint() != load(changed).fingerprint()
    assert transfer.settings()["lab"]["conditions"]["resistance_factor"] == 1.15


def test_the_training_environments_and_the_nominal_model_are_the_labs():
    scenario = load_scenario("blind-plating").replace(lab=COLD)
    with Lab(scenario) as lab:
        _, infos = lab.make_vec(16).reset(seed=0)
        _, info = lab.make_env().reset(seed=0)
        parameters = lab.nominal_model().parameters
    assert max(*infos["temperature_c"], info["temperature_c"]) <= 16
    assert (parameters["ambient_c"], parameters["capacity_factor"]) == (10, 0.8)
    assert (scenario.ambient_c, scenario.conditions.capacity_factor) == (24, 0.9)


def test_a_derived_scenario_keeps_the_lab_and_passes_the_task_on(load):
    load('base = "blind-plating"\n[lab]\nambient_c = 10', "first.toml")
    derived = load(
        'base = "first.toml"\nstep_s = 10\n[cell.tuning]\nlithium = 0.9\n[lab.sensors]\nsoc_noise = 0.01'
    )
    lab = derived.in_lab
    assert (lab.ambient_c, lab.step_s, lab.cell.tuning.lithium, lab.sensors.soc_noise) == (10, 10, None, 0.01)
    assert load('base = "blind-plating"\n[LAB]\nBase = "first.toml"').in_lab.ambient_c == 10
    assert derived.replace(lab=None).in_lab.ambient_c == 24
    assert Scenario(target_soc=0.7, lab=COLD).in_lab == Scenario(target_soc=0.7, **COLD)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[lab]\nbase = "deadline"', "Write step_s = 30 under"),
        ('[lab]\nbase = "winter"', "heater or cooler"),
        ('[lab]\nbase = "field.toml"', "circle"),
        ('[lab]\nbase = "blind-platin"', "blind-plating"),
        ("[lab]\nambient = 3", r"\[lab\].*ambient_c"),
        ("[lab]\ncapacity_factor = 1", r"\[lab\].*under \[conditions\]"),
        ("[lab.judging]\nseeds = 3", "no effect in the lab"),
        ("[lab.lab]\nambient_c = 3", "no effect in the lab"),
        ('lab = "winter"', "give a table"),
    ],
)
def test_a_mistake_in_the_lab_is_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load('base = "blind-plating"\n' + text)


@pytest.mark.slow
def test_fleet_logs_are_ordinary_charges_of_the_scored_population(tmp_path):
    scenario = load_scenario("blind-plating").replace(
        conditions={"capacity_factor": 0.7, "capacity_spread": 0.0},
        judging={"fleet_logs": 4},
        lab={"base": "blind-plating"},
    )
    data = collect_data(scenario, charges=1)
    assert len(data.fleet) == 4 and data.samples == len(data.runs[0]) + sum(map(len, data.fleet))
    for log in data.fleet:
        counted_soc = log.c_rate.sum() * data.step_s / 3600
        assert counted_soc / (log.soc[-1] - log.soc[0]) == pytest.approx(0.7, rel=0.035)
        assert log.anode_potential_v is None and log.c_rate[0] == 0
        assert log.soc[-1] > 0.75 and log.voltage_v.max() < 4.207
        assert np.diff(log.c_rate).max() < 0.334
    data.save(tmp_path / "data.npz")
    assert Dataset.load(tmp_path / "data.npz") == data
