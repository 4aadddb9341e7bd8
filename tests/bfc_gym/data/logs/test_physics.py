"""A log's counters, its step times and the physics of a cell decide what its rows alone leave open."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from bfc_gym import InputError, load_scenario, read_log
from evaluation.studies.calibration.traces import open_recordings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CAPACITY_AH = 2.0
PULSES = [(0, 1100), (-4, 60), (0, 1100), (3, 40), (0, 1100), (-4, 60), (0, 1300)]


def warns_of(log, words):
    return any(words in warning for warning in log.warnings)


def moved_ah(log):
    summary = log.summary()
    return summary["charged_ah"], summary["discharged_ah"]


def pulse_test(steps=PULSES, rest_row_s=300, first_row_s=0.5):
    """The columns of steps of (amperes, seconds). A rest is logged seldom, and has no row at its end."""
    rows = []
    start_s = charged_ah = discharged_ah = 0.0
    for amperes, duration_s in steps:
        if amperes:
            step_times_s = np.r_[first_row_s, 5 : duration_s + 1 : 5]
        else:
            step_times_s = np.arange(0 if start_s == 0 else rest_row_s, duration_s, rest_row_s)
        for step_s in step_times_s:
            step_ah = amperes * step_s / 3600
            counts = (charged_ah + max(step_ah, 0), discharged_ah + max(-step_ah, 0))
            rows.append((start_s + step_s, step_s, amperes, step_ah, *counts))
        start_s += duration_s
        charged_ah += max(amperes, 0) * duration_s / 3600
        discharged_ah += max(-amperes, 0) * duration_s / 3600
    time_s, step_s, current_a, step_ah, charged_ah, discharged_ah = np.array(rows).T
    net_ah = charged_ah - discharged_ah
    base = [time_s, current_a, 3.9 + 0.35 * net_ah + 0.03 * current_a, 25 + 0 * time_s]
    return base, {
        "Step Time (s)": [step_s],
        "Step Time (min)": [step_s / 60],
        "StepTime": [[f"0:{each // 60:02.0f}:{each % 60:04.1f}" for each in step_s]],
        "Charge Capacity (Ah),Discharge Capacity (Ah)": [charged_ah, discharged_ah],
        "Charge_Capacity,Discharge_Capacity": [1000 * charged_ah, 1000 * discharged_ah],
        "Chg. Cap.(mAh),DChg. Cap.(mAh)": [1000 * np.maximum(step_ah, 0), 1000 * np.maximum(-step_ah, 0)],
        "Amp-hr": [np.abs(step_ah)],
        "Ah[Ah]": [step_ah],
        "(Q-Qo)/mA.h": [1000 * net_ah],
        "Discharge capacity [A.h]": [-net_ah],
        "Throughput (Ah)": [charged_ah + discharged_ah],
        "Step Time (s),Capacity (Ah)": [step_s, np.abs(step_ah).round(5)],
    }


@pytest.mark.parametrize("first_row_s", [0.5, 4])
@pytest.mark.parametrize("labels", pulse_test()[1])
def test_a_pulse_after_a_sparse_rest_is_not_counted_back_over_it(write_log, labels, first_row_s):
    base, extra = pulse_test(first_row_s=first_row_s)
    path = write_log(*base, *extra[labels], header=f"t/s,I/A,U/V,T/C,{labels}")
    log = read_log(path, capacity_ah=CAPACITY_AH, initial_soc=0.8)
    assert moved_ah(log) == pytest.approx((120 / 3600, 480 / 3600), rel=1e-3)
    assert log.soc[-1] == pytest.approx(0.75, abs=1e-4)
    assert len(log.warnings) == 1 and warns_of(log, "logged too seldom")
    (run,) = log.to_dataset().runs
    expected = np.repeat([amperes / CAPACITY_AH for amperes, _ in PULSES], [s // 10 for _, s in PULSES])
    np.testing.assert_allclose(run.c_rate, expected[: len(run)], atol=0.01)


def test_without_either_the_quicker_rows_show_where_a_pulse_starts(write_log):
    base, _ = pulse_test(first_row_s=4)
    log = read_log(write_log(*base))
    assert moved_ah(log) == pytest.approx((120 / 3600, 480 / 3600), rel=0.03)
    assert warns_of(log, "spacing of the rows")


def test_a_counter_carries_the_soc_across_rests_that_have_no_rows(write_log):
    base, extra = pulse_test([(-4, 60), (0, 200)] * 3, rest_row_s=5000)
    path = write_log(*base, *extra["(Q-Qo)/mA.h"], header="t/s,I/A,U/V,T/C,(Q-Qo)/mA.h")
    log = read_log(path, capacity_ah=CAPACITY_AH, initial_soc=0.8)
    assert len(log.segments) == 3 and log.soc[-1] == pytest.approx(0.8 - (720 - 2) / 7200)


@pytest.mark.parametrize("label", ["Step Time (s)", "Amp-hr"])
def test_the_start_of_a_pulse_counts_even_in_a_gap(write_log, label):
    base, extra = pulse_test([(-4, 60), (0, 500)] * 3, first_row_s=4)
    log = read_log(write_log(*base, *extra[label], header=f"t/s,I/A,U/V,T/C,{label}"))
    assert len(log.segments) > 3 and moved_ah(log)[1] == pytest.approx(4 * (180 - 4) / 3600)


def test_a_replay_starts_a_pulse_where_the_log_says(write_log):
    base, extra = pulse_test()
    path = write_log(*base, *extra["Amp-hr"], header="t/s,I/A,U/V,T/C,Amp-hr")
    (trace,) = open_recordings([path], {}, [25], load_scenario("lgm50"))[0].traces
    assert trace.charge_ah[-1] == pytest.approx(-0.1)
    assert trace.time_s[np.argmax(trace.current_a < 0) - 1] == pytest.approx(1100)


def taper(direction):
    """Half an hour at 2 A, and then a constant voltage with a row for each 0.25 A of fall."""
    tapered_a = np.r_[1.75:0.2:-0.25, 0.1]
    time_s = np.r_[0:1801:30, 1800 + 1100 * np.log(2 / tapered_a)]
    current_a = np.r_[0, [2] * 60, tapered_a]
    counted_ah = np.r_[2 * time_s[:61], 3600 + 1100 * (2 - tapered_a)] / 3600
    voltage_v = 3.6 + direction * np.r_[0, 0.06 + 0.35 * np.minimum(counted_ah[1:], 1)]
    return time_s, direction * current_a, voltage_v, 25 + 0 * time_s, counted_ah


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("label", ["Capacity (Ah)", "Remark"])
def test_a_taper_that_is_logged_by_its_current_keeps_its_charge(write_log, label, direction):
    columns = taper(direction)
    path = write_log(*columns, header=f"t/s,I/A,U/V,T/C,{label}")
    log = read_log(path, capacity_ah=4, initial_soc=0.5)
    assert max(moved_ah(log)) == pytest.approx(columns[-1][-1], rel=1e-6)
    assert log.to_dataset().runs[0].soc[-1] == pytest.approx(0.5 + direction * columns[-1][-1] / 4, abs=1e-4)


def test_a_counter_sees_the_pulses_between_the_rows(write_log):
    current_a = np.interp(np.arange(3000) / 17, np.arange(200), np.random.default_rng(0).uniform(-5, 2, 200))
    counted_ah = np.cumsum(current_a) / 3600
    columns = np.array([np.arange(3000), current_a, 4 + 0.3 * counted_ah + 0.03 * current_a, [25] * 3000])
    path = write_log(*columns[:, ::10], counted_ah[::10], header="t/s,I/A,U/V,T/C,Capacity [Ah]")
    log = read_log(path, capacity_ah=4, initial_soc=0.9)
    expected = 0.9 + (counted_ah[::10] - counted_ah[0]) / 4
    np.testing.assert_allclose(log.soc, expected, atol=1e-3)
    plain = read_log(write_log(*columns[:, ::10]), capacity_ah=4, initial_soc=0.9)
    assert np.abs(plain.soc - expected).max() > 1e-3


@pytest.mark.parametrize(
    "spoilt",
    [
        lambda ah: ah.round(2),
        lambda ah: np.repeat(ah[::9], 9),
        lambda ah: np.where(np.arange(801) == 250, 9999, ah),
        lambda ah: np.where(np.arange(801) == 380, 0, ah),
        lambda ah: np.where(np.arange(801) % 3, ah, np.nan),
        lambda ah: 2 + 0 * ah,
    ],
    ids=["rounded", "updated seldom", "overload", "dropout", "holes", "the nominal capacity"],
)
def test_a_poor_counter_does_not_spoil_a_good_current(write_log, samples, spoilt):
    counted_ah = spoilt(np.cumsum(samples[1]) * 2 / 3600)
    log = read_log(write_log(*samples, counted_ah, header="t/s,I/A,U/V,T/C,Capacity (Ah)"))
    np.testing.assert_allclose(log.mean_current_a, samples[1], atol=1e-6)
    assert log.warnings == []


@pytest.mark.parametrize("factor", [1.2, 0.001])
def test_a_counter_that_disagrees_with_a_steady_current_is_named(write_log, samples, factor):
    counted_ah = factor * np.cumsum(samples[1]) * 2 / 3600
    log = read_log(write_log(*samples, counted_ah, header="t/s,I/A,U/V,T/C,Capacity (Ah)"))
    assert warns_of(log, "'Capacity (Ah)' counts")
    assert moved_ah(log) == pytest.approx((1000 / 3600, 600 / 3600))


def pulse(interval_s, rows, amperes=-3.0, rest_rows=40):
    """A rest and then a constant current, through 30 mΩ and an RC pair."""
    time_s = interval_s * np.arange(rows)
    since_s = np.maximum(time_s - interval_s * (rest_rows - 1), 0)
    current_a = np.where(since_s > 0, amperes, 0)
    voltage_v = 3.8 + current_a * (0.03 + 0.01 * (1 - np.exp(-since_s / 30)) + 0.35 * since_s / 3600)
    return time_s, current_a, voltage_v.round(4)


@pytest.mark.parametrize(
    ("interval_s", "rows", "rest_rows", "unit", "unit_s"),
    [
        (0.125, 240, 40, "ms", 1e-3),
        (0.01, 2000, 500, "ms", 1e-3),
        (0.5, 3000, 40, "ms", 1e-3),
        (0.25, 400, 0, "ms", 1e-3),
        (6, 300, 10, "min", 60),
        (6, 300, 10, "h", 3600),
    ],
)
def test_a_bare_time_that_cannot_be_seconds_is_refused(write_log, interval_s, rows, rest_rows, unit, unit_s):
    time_s, *rest = pulse(interval_s, rows, rest_rows=rest_rows)
    path = write_log(time_s / unit_s, *rest, header="time,I/A,U/V")
    with pytest.raises(InputError, match="Give --time-unit"):
        read_log(path)
    assert read_log(path, time_unit=unit).time_s[-1] == pytest.approx(time_s[-1])


@pytest.mark.parametrize(("interval_s", "amperes"), [(0.1, -3), (1, 2), (125, -0.1), (300, 0.04)])
def test_a_bare_time_in_seconds_is_read(write_log, interval_s, amperes):
    log = read_log(write_log(*pulse(interval_s, 400, amperes), header="time,I/A,U/V"))
    assert log.time_s[-1] == pytest.approx(399 * interval_s)


def test_a_constant_voltage_is_plausible_under_a_taper_and_not_under_a_constant_current(write_log):
    time_s = np.arange(0, 3600, 10)
    voltage_v = np.random.default_rng(0).normal(4.2, 1e-4, len(time_s))
    header = "time,I/A,U/V"
    assert len(read_log(write_log(time_s, 2 * np.exp(-time_s / 900), voltage_v, header=header))) == 360
    with pytest.raises(InputError, match="too little"):
        read_log(write_log(time_s, 2 + 0 * time_s, voltage_v, header=header))


def test_a_stated_unit_that_gives_an_impossible_charge_gets_a_warning(write_log):
    time_s, current_a, voltage_v = pulse(0.125, 240)
    assert warns_of(
        read_log(write_log(1000 * time_s, current_a, voltage_v, header="t/s,I/A,U/V")), "too little"
    )
    time_s, current_a, voltage_v = pulse(10, 200)
    path = write_log(time_s, 1000 * current_a, voltage_v, header="t/s,I/A,U/V")
    assert warns_of(read_log(path), "1,333 Ah move one way")
    assert warns_of(read_log(path, capacity_ah=200), "a cell of 200 Ah")


@pytest.mark.parametrize(
    "labels",
    [
        "Ts,Tf",
        "ts,tf",
        "TS,TF",
        "T_s,T_f",
        "T_S,T_F",
        "temp_s,temp_f",
        "Ts,Ta",
        "Ts (°C),Tf (°C)",
        "Ts_C,Tf_C",
        "Tb,Tf",
        "T_C,T_a",
        "Tc,Tf",
    ],
)
def test_the_letter_after_a_t_is_a_place_and_no_unit(write_log, samples, labels):
    air = [24.5] * 801
    reverse = ",".join(reversed(labels.split(",")))
    for columns, header in (((samples[3], air), labels), ((air, samples[3]), reverse)):
        log = read_log(write_log(*samples[:3], *columns, header=f"Time (s),I/A,U/V,{header}"))
        np.testing.assert_array_equal([log.temperature_c, log.ambient_c], [samples[3], air])
        assert log.warnings == []


@pytest.mark.parametrize("label", ["T_F", "T/F", "T (F)", "TempF", "temp_f"])
def test_a_unit_that_is_set_apart_or_follows_a_word_counts(write_log, samples, label):
    log = read_log(write_log(*samples[:3], 1.8 * samples[3] + 32, header=f"t_s,I_A,V_V,{label}"))
    np.testing.assert_allclose(log.temperature_c, samples[3])
    assert log.warnings == []


@pytest.mark.parametrize("labels", ["Th,I/A", "t/s,Ic", "t/s,I_c"])
def test_nor_is_a_subscript_the_unit_of_a_time_or_a_current(write_log, samples, labels):
    log = read_log(write_log(*samples, header=f"{labels},U/V,T/C"), capacity_ah=CAPACITY_AH)
    np.testing.assert_array_equal([log.time_s, log.current_a], samples[:2])


def test_a_cell_that_is_never_near_its_ambient_gets_a_warning(write_log, samples):
    log = read_log(write_log(*samples, [24] * 801, header="t/s,I/A,U/V,T_F,Chamber Temp (C)"))
    assert warns_of(log, "never near 'Chamber Temp (C)' at 24.0 °C")


@pytest.mark.parametrize(
    ("labels", "form"),
    [
        ("Ewe/V,Ece/V", "{cathode},{anode}"),
        ("<Ece>/V,<Ewe>/V", "{anode},{cathode}"),
        ("Ewe/V,Ece/V", "{anode},{cathode}"),
        ("Ewe/mV,Ece/V", "{cathode_mv},{anode}"),
        ("Ewe,Ece", "{cathode},{anode}"),
        ("Ewe/V,Ece/V,Ewe-Ece/V", "{cathode},{anode},{cell}"),
        ("Ewe/V,Ece/V,Ecell/V", "{cathode},{anode},{cell}"),
        ("Working Electrode (V),Counter Electrode (V)", "{cathode},{anode}"),
        ("WE(1).Potential (V),CE potential (V)", "{cathode},{anode}"),
        ("Cathode potential (V),Anode potential (V)", "{cathode},{anode}"),
        ("U_pos vs. ref [V],U_neg vs. ref [V],U [V]", "{cathode},{anode},{cell}"),
    ],
)
def test_two_electrode_potentials_give_the_voltage_and_the_anode(write_log, samples, labels, form):
    time_s, current_a, voltage_v, temperature_c = samples
    anode_v = 0.15 - 0.03 * current_a
    potentials = [
        form.format(cell=cell, anode=anode, cathode=cell + anode, cathode_mv=1000 * (cell + anode))
        for cell, anode in zip(voltage_v, anode_v, strict=True)
    ]
    log = read_log(write_log(time_s, current_a, temperature_c, potentials, header=f"t/s,I/A,T/C,{labels}"))
    np.testing.assert_allclose([log.voltage_v, log.anode_potential_v], [voltage_v, anode_v])
    assert log.warnings == []


@pytest.mark.parametrize(("anode_v", "warnings"), [(0, 0), (-1.4, 1)])
def test_only_a_potential_against_lithium_is_the_anodes(write_log, samples, anode_v, warnings):
    time_s, current_a, voltage_v, temperature_c = samples
    columns = (time_s, current_a, temperature_c, voltage_v + anode_v, [anode_v] * 801)
    log = read_log(write_log(*columns, header="t/s,I/A,T/C,Ewe/V,Ece/V"))
    np.testing.assert_allclose(log.voltage_v, voltage_v)
    assert log.anode_potential_v is None and len(log.warnings) == warnings
    np.testing.assert_allclose(read_log(log.path, voltage_column="Ewe").voltage_v, voltage_v + anode_v)


def dated(time_s, start, change_at_s, change_s, form="{:%Y-%m-%d %H:%M:%S}"):
    clock_s = time_s + change_s * (time_s >= change_at_s)
    return [form.format(start + timedelta(seconds=float(each))) for each in clock_s]


@pytest.mark.parametrize("change_at_s", [100, 600, 1400])
@pytest.mark.parametrize(
    ("hour", "change_s", "form"),
    [
        (datetime(2025, 3, 30, 2), 3600, "{:%d.%m.%Y %H:%M:%S}"),
        (datetime(2025, 11, 2, 2), -3600, "{:%m/%d/%Y %I:%M:%S %p}"),
    ],
)
def test_a_change_of_summer_time_is_undone(write_log, samples, hour, change_s, form, change_at_s):
    dates = dated(samples[0], hour - timedelta(seconds=change_at_s), change_at_s, change_s, form)
    log = read_log(write_log(dates, *samples[1:], header="Date Time,I/A,U/V,T/C"))
    np.testing.assert_array_equal(log.time_s, samples[0])
    assert len(log.segments) == 1 and warns_of(log, "summer time")


def test_an_hour_that_really_passed_is_kept(write_log):
    time_s, current_a, voltage_v = (np.delete(each, np.s_[100:340]) for each in pulse(15, 440, 0.5, 1))
    dates = dated(time_s, datetime(2025, 3, 30, 1, 35), 0, 0)
    path = write_log(dates, current_a, voltage_v, header="Date Time,I/A,U/V")
    assert read_log(path, capacity_ah=2, initial_soc=0.1).soc[-1] == pytest.approx(0.1 + time_s[-1] / 14400)


@pytest.mark.parametrize("pause_s", [300, 1000, 3600])
def test_no_charge_flows_in_a_gap_across_which_the_voltage_stands_still(write_log, pause_s):
    time_s, *rest = pulse(15, 200, 1, 1)
    path = write_log(time_s + pause_s * (time_s >= 1500), *rest, header="t/s,I/A,U/V")
    log = read_log(path, capacity_ah=2, initial_soc=0.05)
    assert log.soc[-1] == pytest.approx(0.05 + (time_s[-1] - 15) / 7200)
    assert warns_of(log, "no charge flowed")
