import pytest

from bfc_gym import SUITES, InputError, Measurement, load_scenario
from controllers import make


@pytest.mark.parametrize("scenario", SUITES["full"])
def test_it_is_safe_and_near_the_oracle(charge, scenario):
    result, oracle = charge("adaptive-deepc", scenario), charge("oracle", scenario, fit=False)
    assert result.good
    assert result.time_s <= (1.015 if scenario == "paper" else 1.05) * oracle.time_s


@pytest.mark.parametrize(
    ("scenario", "changes"),
    [
        ("paper", {"limits": {"max_slew_c_rate": 0.03}}),
        ("paper", {"limits": {"max_slew_c_rate": 5, "max_c_rate": 3}}),
        ("paper", {"initial_soc": 0.85}),
        ("lgm50", {"step_s": 30, "target_soc": 0.95, "limits": {"max_slew_c_rate": 0.5}}),
        ("lgm50-plating", {"conditions": {"capacity_factor": 0.8, "resistance_factor": 1.5}}),
        ("cooling-loss", {"sensors": {"temperature_noise_k": 0.05, "voltage_noise_v": 0.002}}),
    ],
)
def test_it_is_safe_outside_the_suites(charge, scenario, changes):
    assert charge("adaptive-deepc", load_scenario(scenario).replace(**changes), seed=1).good


@pytest.mark.parametrize("seed", [103, 105])
def test_a_leap_from_rest_is_not_taken_for_safe(charge, seed):
    # With this data the fitted square bends the voltage back down at 2C.
    worn = {"capacity_factor": 0.8, "resistance_factor": 1.5}
    late = {"initial_soc": 0.6, "target_soc": 0.95, "limits": {"max_slew_c_rate": 5}, "conditions": worn}
    assert charge("adaptive-deepc", load_scenario("lgm50").replace(**late), seed).good


def test_a_dead_sensor_is_refused(data):
    controller = make("adaptive-deepc")
    controller.fit(load_scenario("paper").task(29.23), data("paper", 0))
    with pytest.raises(InputError, match="check the sensors"):
        controller.act(Measurement(0, float("nan"), 25, 0.1, 0))


@pytest.mark.slow
def test_it_keeps_away_from_a_cliff_that_trips_plain_feedback(charge, data):
    scenario = load_scenario("lgm50").replace(
        target_soc=0.85,
        cell={"source": "Ecker2015", "heat_transfer_w_m2k": 2},
        limits={"max_slew_c_rate": 0.1},
    )
    assert min(run.soc[-1] for run in data(scenario, 0).runs) > 0.83
    assert max(run.voltage_v.max() for run in data(scenario, 0).runs) <= 4.3
    assert "voltage_high" in charge("cc-ct-cv", scenario).broken
    assert charge("adaptive-deepc", scenario).good
