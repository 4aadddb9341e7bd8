"""Parameters that no cell can have get a warning, whatever their source, and published sets get none."""

import json
import warnings

import numpy as np
import pytest

from bfc_gym import InputError
from bfc_gym.cell.bpx_file import FALLBACKS
from bfc_gym.cell.materials import find_equilibrium
from bfc_gym.cell.parameters import parameter_cautions, source_parameters
from bfc_gym.cell.quiet import silenced
from bfc_gym.problem.cell_spec import Cell

DIFFUSIVITY = "Diffusivity [m2.s-1]"
FALLING = {"x": [0.25, 0.5, 0.6], "y": [3e-14, 2e-14, 4e-15]}


@pytest.fixture
def saved(tmp_path, bpx):
    def saved(section, fields):
        bpx["Parameterisation"][section] |= fields
        (tmp_path / "cell.json").write_text(json.dumps(bpx))
        return tmp_path / "cell.json"

    return saved


def cautions_of(source, **settings):
    cell = Cell(source=source, **settings)
    with silenced():
        return parameter_cautions(cell, find_equilibrium(FALLBACKS | source_parameters(cell)))


def value_of(pybamm, source, name, *arguments):
    with silenced():
        values = pybamm.ParameterValues(source_parameters(Cell(source=source)))
        named = {str(each): pybamm.Scalar(each) for each in arguments}
        return float(np.squeeze(values.evaluate(pybamm.FunctionParameter(name, named))))


@pytest.mark.parametrize("source", ["paper", "lg-m50", "vtc5a", "Ai2020", "OKane2022"])
def test_a_published_cell_gets_no_warning(source):
    assert cautions_of(source) == []


def test_an_overfull_electrode_is_named_in_the_terms_of_its_source(saved):
    fields = {"Surface area per unit volume [m-1]": 4e5, "Particle radius [m]": 6e-6, "Porosity": 0.3}
    (caution,) = cautions_of(saved("Positive electrode", fields))
    assert "80% active material and 30% pores" in caution
    assert "Positive electrode / 'Surface area per unit volume [m-1]', 'Particle radius [m]'" in caution


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"parameters": {"negative electrode porosity": 0.4}}, "75% active material and 40% pores"),
        ({"tuning": {"cathode_capacity": 1.2}}, "80% active material and 34% pores"),
    ],
)
def test_so_is_one_that_a_scenario_overfills(settings, words):
    (caution,) = cautions_of("Chen2020", **settings)
    assert words in caution


@pytest.mark.parametrize(
    ("section", "field", "table", "words"),
    [
        ("Positive electrode", DIFFUSIVITY, FALLING, "held"),
        ("Negative electrode", DIFFUSIVITY, {"x": [1, 0.3], "y": [3e-14, 1e-15]}, "held"),
        (
            "Negative electrode",
            "Entropic change coefficient [V.K-1]",
            {"x": [0, 0.4], "y": [1e-4, 0]},
            "held",
        ),
        ("Negative electrode", "OCP [V]", {"x": [0.2, 0.5], "y": [0.3, 0.2]}, "extrapolated"),
        ("Electrolyte", "Conductivity [S.m-1]", {"x": [0, 1000, 1200], "y": [0, 1, 0.8]}, "held"),
    ],
)
def test_a_table_that_ends_inside_its_range_is_named(saved, section, field, table, words):
    (caution,) = cautions_of(saved(section, {field: table}))
    assert f"{section} / {field!r}" in caution and words in caution


def test_a_table_that_covers_its_range_gets_no_warning_and_is_held_beyond_it(saved, bpx, pybamm):
    cathode = bpx["Parameterisation"]["Positive electrode"]
    ends = [cathode["Minimum stoichiometry"], cathode["Maximum stoichiometry"]]
    source = saved("Positive electrode", {DIFFUSIVITY: {"x": ends, "y": [3e-14, 1e-15]}})
    assert cautions_of(source) == []
    found = [value_of(pybamm, source, "Positive particle diffusivity [m2.s-1]", x, 298.15) for x in (0, 1)]
    np.testing.assert_allclose(found, [3e-14, 1e-15])


def test_a_table_among_pybamms_parameters_is_held_too(pybamm):
    name = "Positive particle diffusivity [m2.s-1]"
    values = pybamm.ParameterValues("Chen2020")
    values[name] = lambda sto, T: pybamm.Interpolant(np.array(FALLING["x"]), np.array(FALLING["y"]), sto)
    (caution,) = cautions_of(values)
    assert repr(name) in caution
    np.testing.assert_allclose(value_of(pybamm, values, name, 0.9, 298.15), 4e-15)


def test_a_negative_rate_in_a_table_is_refused(saved):
    with pytest.raises(InputError, match="has a negative value"):
        cautions_of(saved("Positive electrode", {DIFFUSIVITY: {"x": [0, 1], "y": [1e-14, -1e-14]}}))


@pytest.mark.slow
def test_a_short_table_charges_like_its_extension_and_warns_from_the_cache_too(saved, make, play):
    def charge(table):
        source = saved("Positive electrode", {DIFFUSIVITY: table})
        cell = {"source": source, "model": "SPM", "heat_transfer_w_m2k": 10, "heat_of_mixing": False}
        with warnings.catch_warnings(record=True, action="always") as caught:
            rows = play(make("lgm50", cell=cell), [1] * 30)
        return rows.voltage_v, [each for each in caught if "Extend the table" in str(each.message)]

    expected_v, none = charge({"x": [0, *FALLING["x"], 1], "y": [3e-14, *FALLING["y"], 4e-15]})
    for _ in range(2):
        voltage_v, cautions = charge(FALLING)
        np.testing.assert_allclose(voltage_v, expected_v, atol=1e-5)
        assert (len(cautions), none) == (1, [])
