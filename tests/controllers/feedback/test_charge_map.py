"""Charge maps: reading them as people save them, playing them, and `bfc map`."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import evaluation
from bfc_gym import InputError, load_scenario
from controllers import make
from controllers.feedback.charge_map.reader import read_charge_map
from evaluation.cli.app import app

STORED = Path(__file__).parents[2] / "stored/charge-map-v1.csv"
POINTS = [(10, 15, 1.0), (80, 15, 0.25), (10, 35, 1.5), (80, 35, 0.5)]


def listed(header, line):
    return "\n".join([header, *(line(*point) for point in POINTS)])


# One map, for a cell of 4 Ah.
FORMS = {
    "plain": listed("soc,temperature_c,c_rate", lambda z, t, c: f"{z / 100},{t},{c}"),
    "German": listed(
        "Ladekennfeld;;\n\nTemperatur [°C];SoC [%];Strom [A]",
        lambda z, t, c: f"{t};{z};{4 * c}".replace(".", ","),
    ),
    "units row": listed("SOC\tT\tI max\n%\tK\tmA", lambda z, t, c: f"{z}\t{t + 273.15}\t{-4000 * c:.0f}"),
    "units in cells": listed(
        "State of charge,Temp,Limit current,Note", lambda z, t, c: f"{z}%,{t} °C,{c}C,ok"
    ),
    "Fahrenheit": listed(
        ",SOC (%),Temperature (°F),Current (C)", lambda z, t, c: f"7,{z},{1.8 * t + 32},{c}"
    ),
    "spaces": listed("SOC (%)   Temp (C)   Max current (A)", lambda z, t, c: f"{z}   {t}   {4 * c}"),
    "matrix": "Charge current (A)\nSOC \\ Temperature,15,35\n80,1,2\n10,4,6\nChecked in May,,",
    "transposed": "C-rate\nT (°C) / SOC (%);10;80\n15;1;0,25\n35;1,5;0,5",
    "bare corner": ",15 °C,35 °C\n10%,1C,1.5C\n80%,0.25C,0.5C",
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_map(tmp_path, form, encoding):
    (tmp_path / "map.csv").write_text(FORMS[form], encoding=encoding, newline="\r\n")
    found = read_charge_map(tmp_path / "map.csv")
    np.testing.assert_allclose(found.soc, [0.1, 0.8])
    np.testing.assert_allclose(found.temperature_c, [15, 35])
    np.testing.assert_allclose(found.c_rates_for(4.0), [[1, 0.25], [1.5, 0.5]])


def test_a_map_is_interpolated_and_keeps_its_edges(tmp_path):
    (tmp_path / "map.csv").write_text("soc,temp,current\n0,10,1\n100,10,0\n0,30,2\n50,30,2\n100,30,1")
    found = make(f"{tmp_path / 'map.csv'},unit=C").map
    expected = {(0.5, 10): 0.5, (0.75, 30): 1.5, (0.25, 15): 1.0625, (-1, -5): 1, (2, 99): 1}
    assert {point: found.look_up(found.c_rate, *point) for point in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header"),
        ("PK\x03\x04", "as CSV"),
        ("time,current,voltage\n0,1,3.5", "no header"),
        ("soc,current\n10,1", "unit=A"),
        ("SOC \\ T (C),15,35\n10,1,2", "unit=A"),
        ("soc,temp,c-rate\n10,15,1\n20,15,", "Line 3 has '' as its current"),
        ("soc,temp,c-rate\n10,15,1\n20,15,-1", "Line 3 has '-1'"),
        ("soc,c-rate\n#REF!,1\n20,2", "Line 2 has '#REF!'"),
        ("SOC \\ T,15,n/a\n10,1C,2C", "Line 1 has 'n/a' as its temperature"),
        ("soc,c-rate\n10,1\n10,2", "Line 3 gives a second value"),
        ("soc,c-rate\n10,1,5", "Line 2 has more values"),
        ("soc;current (mA)\n10;1,500", "decimals or thousands"),
        ("soc from,soc to,c-rate\n10,20,1", "two columns for the soc"),
        ("soc,c-rate,voltage\n10,1,400 V", "Line 2 has '400 V'"),
        ("soc,temp,c-rate\n" + "\n".join(f"{n / 10},{n / 10},1" for n in range(600)), "coarser grid"),
        ("0" * 1_100_000, "past the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_explained(tmp_path, text, message):
    (tmp_path / "map.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        make(str(tmp_path / "map.csv"))


def test_the_stored_map_opens_whole_and_only_for_its_own_cell():
    found = read_charge_map(STORED)
    assert found.to_csv() == STORED.read_text()
    with pytest.raises(InputError, match="Delete the column"):
        found.c_rates_for(2.5)


def test_the_current_follows_the_map_until_its_voltage_ceiling(tmp_path, charge):
    (tmp_path / "map.csv").write_text("SOC,C-rate,Voltage (mV)\n0.5,1.0,4050\n0.8,0.7,4050")
    found = charge(str(tmp_path / "map.csv"), "paper-short", fit=False)
    assert found.good
    np.testing.assert_allclose(found.c_rate[7:20], 1.5 - found.soc[6:19], atol=1e-5)
    assert found.voltage_v.max() == pytest.approx(4.05, abs=0.005)
    assert found.c_rate[-1] < 0.65


def test_a_deadline_is_refused_at_once(tmp_path):
    result = CliRunner().invoke(app, ["map", "-s", "deadline", "--out", str(tmp_path / "map.csv")])
    assert "knows no clock" in str(result.exception)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_bfc_map_writes_a_safe_map_that_bench_scores(tmp_path):
    scenario = tmp_path / "short.toml"
    scenario.write_text('base = "blind-plating"\ntarget_soc = 0.3\n[judging]\nreference = "oracle"')
    out = tmp_path / "map.csv"
    arguments = ["map", "-s", str(scenario), "--out", str(out), "--generations", "1", "--cells", "30"]
    report = json.loads(CliRunner().invoke(app, [*arguments, "--json"], catch_exceptions=False).stdout)
    assert report["check"]["safe_share"] >= 0.9
    assert sum(band["cells"] for band in report["check"]["by_start"]) == 30
    assert out.with_suffix(".png").stat().st_size > 10_000
    assert "exists" in str(CliRunner().invoke(app, arguments).exception)

    episodes = evaluation.evaluate([str(out), "oracle"], load_scenario(scenario), seeds=0, jobs=1)
    assert list(episodes.outcome) == ["charged"] * 2
    times_s = episodes.set_index("controller").charge_time_s
    assert times_s["oracle"] < times_s[str(out)] < 1.7 * times_s["oracle"]
