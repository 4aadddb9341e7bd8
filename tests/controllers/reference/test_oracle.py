import pytest

from bfc_gym import load_scenario
from controllers.feedback.cc_ct_cv import CcCtCv


class AtTheTolerance(CcCtCv):
    """Aims 0.8 of a tolerance past each limit."""

    def reset(self, task, seed):
        limits = task.limits
        bolder = {
            "max_voltage_v": limits.max_voltage_v + 0.0008,
            "max_temperature_c": limits.max_temperature_c + 0.04,
        }
        super().reset(task.replace(limits=bolder), seed)


@pytest.mark.parametrize("name", ["paper-short", pytest.param("hot", marks=pytest.mark.slow)])
def test_the_tolerance_does_not_beat_the_oracle(charge, name):
    bold, oracle = charge(AtTheTolerance(voltage_margin_v=0), name), charge("oracle", name)
    assert bold.good and oracle.good
    assert oracle.time_s < bold.time_s < 1.01 * oracle.time_s


def test_it_is_free_of_an_advisory_limit_as_the_entries_are(charge):
    free = load_scenario("paper-short").replace(limits={"advisory": ["slew", "temperature_low"]})
    result = charge("oracle", free)
    assert result.good and result.c_rate[0] == 2


@pytest.mark.slow
def test_it_charges_in_the_cold_where_riding_the_limits_chokes_the_cell(charge):
    cold = load_scenario("paper-short").replace(ambient_c=-5)
    oracle, steady = charge("oracle", cold), charge("cccv,c_rate=0.7", cold)
    assert oracle.good and steady.good and oracle.time_s < steady.time_s
