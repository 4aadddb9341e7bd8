"""BPX files: versions, kinds, faults, and expressions that are not arithmetic."""

import json
import math
import sys

import numpy as np
import pytest

from bfc_gym import InputError
from bfc_gym.cell.bpx_content import cautions
from bfc_gym.cell.bpx_file import bpx_parameters
from bfc_gym.cell.expression import parse_expression
from bfc_gym.cell.quiet import silenced
from bfc_gym.problem.cell_spec import Cell, Document

# Faraday's constant times the lithium that the anode takes up between its two stoichiometries.
CAPACITY_AH = 96485.33 / 3600 * (360000 * 5e-6 / 3) * 30000 * (6e-5 * 0.05 * 2) * (0.82 - 0.02)
# The cathode's table at 0.6, less the anode's expression at 0.42.
HALF_FULL_V = 3.9 - (0.2 - 0.1 * 0.42 + 0.5 * math.exp(-30 * 0.42))
ELECTRODE_KEYS = ("Thickness [m]", "Conductivity [S.m-1]", "Porosity", "Transport efficiency")


@pytest.fixture
def open_bpx(make, tmp_path):
    def open_bpx(content, engine="fast", encoding="utf-8", **cell):
        file = tmp_path / "cell.json"
        file.write_text(content if isinstance(content, str) else json.dumps(content), encoding=encoding)
        return make(
            "lgm50", engine=engine, cell={"source": file, "model": "SPM", "heat_transfer_w_m2k": 10, **cell}
        )

    return open_bpx


def as_version_1(bpx, **state):
    bpx["Header"]["BPX"] = "1.0.0"
    sections = bpx["Parameterisation"]
    del sections["Cell"]["Ambient temperature [K]"], sections["Cell"]["Initial temperature [K]"]
    del sections["Electrolyte"]["Initial concentration [mol.m-3]"]
    start = {"Initial state-of-charge": 1, "Initial electrolyte concentration [mol.m-3]": 1000}
    air = {"Ambient temperature [K]": 298.15, "Heat transfer coefficient [W.m-2.K-1]": 10}
    return {**bpx, "State": {"Initial conditions": start, "Thermal environment": air, **state}}


def test_capacity_voltage_and_soc_are_the_files_own(open_bpx, play, assert_agree, bpx):
    env = open_bpx(bpx, encoding="utf-16")
    rows = play(env, [1] * 9, initial_soc=0.5)
    assert env.task.capacity_ah == pytest.approx(CAPACITY_AH)
    assert (rows.voltage_v[0], rows.soc[9]) == pytest.approx((HALF_FULL_V, 0.525))
    assert_agree(rows, play(open_bpx(bpx, "pybamm"), [1] * 9, initial_soc=0.5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_dfn_follows_pybamms_own_reader(
    open_bpx, play, assert_agree, stock_charge, pybamm, bpx, tmp_path
):
    rows = play(open_bpx(bpx, model="DFN"), [2] * 20, initial_soc=0.5)
    stock = pybamm.ParameterValues.create_from_bpx(tmp_path / "cell.json")
    stock["Initial concentration in negative electrode [mol.m-3]"] = 0.42 * 30000
    stock["Initial concentration in positive electrode [mol.m-3]"] = 0.6 * 50000
    stock["Total heat transfer coefficient [W.m-2.K-1]"] = 10
    assert_agree(rows[1:], stock_charge("DFN", stock, 2 * CAPACITY_AH, 20))


def test_version_0_needs_cooling_and_version_1_brings_it(open_bpx, play, bpx):
    with pytest.raises(InputError, match=r"no cooling.*cell\.heat_transfer_w_m2k"):
        open_bpx(bpx, heat_transfer_w_m2k=None)
    old = play(open_bpx(bpx), [2] * 30)
    new = play(open_bpx(as_version_1(bpx), heat_transfer_w_m2k=None), [2] * 30)
    np.testing.assert_allclose(new[["voltage_v", "temperature_c"]], old[["voltage_v", "temperature_c"]])


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["fast", "pybamm"])
def test_an_spm_file(open_bpx, play, assert_agree, bpx, engine):
    whole = play(open_bpx(bpx), [1] * 5)
    bpx["Header"]["Model"], sections = "SPM", bpx["Parameterisation"]
    del sections["Electrolyte"], sections["Separator"]
    for key in ELECTRODE_KEYS[1:]:
        del sections["Negative electrode"][key], sections["Positive electrode"][key]
    with pytest.raises(InputError, match=r'no electrolyte.*cell\.model = "SPM"'):
        open_bpx(bpx, engine, model="DFN")
    assert_agree(play(open_bpx(bpx, engine), [1] * 5), whole)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["Negative electrode", "Positive electrode"])
def test_a_blend_of_two_equal_parts_is_the_plain_cell(open_bpx, play, assert_agree, bpx, side):
    plain, electrode = play(open_bpx(bpx), [1] * 5), bpx["Parameterisation"][side]
    particle = {key: electrode.pop(key) for key in list(electrode) if key not in ELECTRODE_KEYS}
    electrode["Particle"] = {
        name: {**particle, "Surface area per unit volume [m-1]": area}
        for name, area in (("Most", 240000), ("Rest", 120000))
    }
    for engine in ("fast", "pybamm"):
        env = open_bpx(bpx, engine)
        assert env.task.capacity_ah == pytest.approx(CAPACITY_AH)
        assert_agree(play(env, [1] * 5), plain)


@pytest.mark.slow
def test_the_scenario_can_give_the_sizes_that_a_file_leaves_out(open_bpx, play, assert_agree, bpx):
    whole = play(open_bpx(bpx), [2] * 30)
    del (
        bpx["Parameterisation"]["Cell"]["Volume [m3]"],
        bpx["Parameterisation"]["Cell"]["External surface area [m2]"],
    )
    with pytest.raises(InputError, match=r"'Cell cooling surface area.*'Cell volume.*\[cell\.parameters\]"):
        open_bpx(bpx)
    sizes = {"Cell volume [m3]": 2e-5, "Cell cooling surface area [m2]": 0.005}
    assert_agree(play(open_bpx(bpx, parameters=sizes), [2] * 30), whole)


def test_a_degraded_state_is_not_run_as_new(open_bpx, bpx):
    losses = {"LLI": 0.1, "LAM: Negative electrode": 0, "LAM: Positive electrode": 0}
    with pytest.raises(InputError, match=r"Degradation.*conditions\.capacity_factor"):
        open_bpx(as_version_1(bpx, Degradation=losses))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Header"', "Header", "not valid JSON"),
        ('"Parameterisation"', '"Parameters"', "lacks 'Parameterisation'"),
        ('"Particle radius [m]": 5e-06,', "", r"Particle radius \[m\]: Field required"),
        ("3e-14", "NaN", "'Diffusivity.*NaN"),
        ("3e-14", '"inf"', "'Diffusivity.*infinity"),
        ("4.7", "NaN", "NaN"),
        ('"Porosity": 0.5', '"Porosity": 50', "Separator / 'Porosity' is 50. Give a fraction"),
        ("6e-05", "0", r"Negative electrode / 'Thickness \[m\]' is 0. Give a positive"),
        ("0.82", "0.01", "Negative electrode / 'Minimum stoichiometry' is not below"),
        ("[0, 0.5, 1]", "[0, 1, 1]", r"Positive electrode / 'OCP \[V\]' needs two or more points"),
        ("[0, 0.5, 1]", "[0, 1]", r"Mend Positive electrode / OCP \[V\] / y: [^;]*same length\.$"),
        ('"Header"', '"State": {}, "Header"', "State is a section of BPX 1"),
    ],
)
def test_a_faulty_file(open_bpx, bpx, old, new, message):
    with pytest.raises(InputError, match=rf"cell\.json.*{message}"):
        open_bpx(json.dumps(bpx).replace(old, new))


def values_of(bpx):
    with silenced():
        return bpx_parameters(Document("BPX", "cell.json", json.dumps(bpx)), "DFN")


def cautions_about(bpx, max_voltage_v=4.2):
    return " ".join(cautions(Cell(source=Document("BPX", "cell.json", json.dumps(bpx))), max_voltage_v, 4.2))


def test_each_field_that_the_schema_makes_optional_may_be_absent_or_null(bpx):
    from bpx import schema

    kinds = {"Cell": schema.Cell, "Electrolyte": schema.Electrolyte}
    kinds |= dict.fromkeys(["Negative electrode", "Positive electrode"], schema.ElectrodeSingle)
    assert cautions_about(bpx) == ""
    for section, kind in kinds.items():
        optional = [field.alias for field in kind.model_fields.values() if not field.is_required()]
        bpx["Parameterisation"][section] |= dict.fromkeys(optional)
    bpx["Parameterisation"]["Cell"]["Ambient temperature [K]"] = 303
    assert values_of(bpx)["Reference temperature [K]"] == 303
    assert "so 303 K is taken" in cautions_about(bpx)
    assert "Positive electrode / 'Entropic change coefficient [V.K-1]'" in cautions_about(bpx)


def test_a_blend_of_one_material_is_the_plain_electrode(bpx):
    plain, electrode = values_of(bpx), bpx["Parameterisation"]["Negative electrode"]
    electrode["Particle"] = {
        "Graphite": {k: electrode.pop(k) for k in list(electrode) if k not in ELECTRODE_KEYS}
    }
    state = {"LLI": 0, "LAM: Negative electrode": {"Graphite": 0}, "LAM: Positive electrode": 0}
    blend = values_of(as_version_1(bpx, Degradation=state))
    assert blend.keys() == plain.keys()
    assert blend["Negative electrode active material volume fraction"] == pytest.approx(0.6)


@pytest.mark.parametrize("section", ["Negative electrode", "User-defined"])
@pytest.mark.parametrize(
    ("plain", "expected_v"), [(0, 0.2), ({"x": [0, 1], "y": [1, 1]}, 0.2), ("0.5 * x", 0.25)]
)
def test_hysteresis_gives_way_to_one_curve_and_says_so(bpx, pybamm, section, plain, expected_v):
    label = "Negative electrode {} OCP [V]" if section == "User-defined" else "OCP ({}) [V]"
    branches = {
        label.format("lithiation"): "0.2 * x",
        label.format("delithiation"): {"x": [1, 0], "y": [0.2, 0.4]},
    }
    bpx["Parameterisation"].setdefault(section, {}).update(branches)
    bpx["Parameterisation"]["Negative electrode"]["OCP [V]"] = plain
    assert values_of(bpx)["Negative electrode OCP [V]"](pybamm.Scalar(0.5)).evaluate() == pytest.approx(
        expected_v
    )
    assert "hysteresis is not simulated" in cautions_about(bpx)
    assert "User-defined" not in cautions_about(bpx)


def test_a_placeholder_with_one_branch_is_refused(bpx):
    bpx["Parameterisation"]["Negative electrode"]["OCP [V]"] = 0
    bpx["Parameterisation"]["User-defined"] = {"Negative electrode charge OCP [V]": "0.2 * x"}
    with pytest.raises(InputError, match="hysteresis"):
        values_of(bpx)


def test_a_users_own_field_and_a_limit_past_the_cut_off_are_pointed_out(bpx):
    bpx["Parameterisation"]["User-defined"] = {"description": "Text", "Tab resistance [Ohm]": 0.01}
    assert "User-defined / 'Tab resistance [Ohm]':" in cautions_about(bpx)
    assert "of 4.2 V, but limits.max_voltage_v is 4.25 V" in cautions_about(bpx, 4.25)


def test_without_the_extra(open_bpx, bpx, monkeypatch):
    monkeypatch.setitem(sys.modules, "bpx", None)
    with pytest.raises(InputError, match="bpx extra"):
        open_bpx(bpx, volumes=7)


@pytest.mark.parametrize("section", ["Negative electrode", "User-defined"])
@pytest.mark.parametrize(
    "text",
    [
        "open('marker', 'w')",
        "__import__('pathlib').Path('marker').touch()",
        # The bpx package's grammar lets a call of any name through.
        "exec(" + "+".join(f"chr({ord(letter)})" for letter in "open('marker', 'w')") + ")",
        "x\nopen('marker', 'w')",
        "exp(x, out=open('marker', 'w'))",
        "x.__class__",
        "(" * 3000 + "x" + ")" * 3000,
        "x+" * 4000 + "x",
        "x+" * 9000 + "x",
    ],
    ids=lambda text: text[:20],
)
def test_an_expression_cannot_run_code(open_bpx, bpx, tmp_path, monkeypatch, text, section):
    monkeypatch.chdir(tmp_path)
    bpx["Parameterisation"].setdefault(section, {})["OCP [V]"] = text
    with pytest.raises(InputError, match=r"'OCP \[V\]' (is not a plain expression|has over)"):
        open_bpx(bpx)
    assert not (tmp_path / "marker").exists()


def test_no_text_reaches_the_bpx_packages_compiler(bpx, monkeypatch):

    monkeypatch.setattr("bpx.Function.to_python_function", lambda *_, **__: pytest.fail("it was compiled"))
    bpx["Parameterisation"]["Positive electrode"]["OCP [V]"] = "4.5 - x"
    bpx["Parameterisation"]["User-defined"] = {"description": "Free text", "Mine": "2 * x"}
    with silenced():
        values = bpx_parameters(Document("BPX", "cell.json", json.dumps(bpx)), "DFN")
    assert (values["Positive electrode OCP [V]"](0.5).evaluate(), values["Mine"](4).evaluate()) == (4, 8)


def test_expressions_follow_the_rules_of_arithmetic(pybamm):
    function = parse_expression("-x ** 2 + 2 ** -1 / 4 * (1 - x)\n + cosh(x) - tanh(+x) * exp(1e-1)", "f")
    expected = -0.09 + 0.125 * 0.7 + math.cosh(0.3) - math.tanh(0.3) * math.exp(0.1)
    assert function(pybamm.Scalar(0.3)).evaluate() == pytest.approx(expected)
