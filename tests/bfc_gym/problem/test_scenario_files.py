import tomllib
from pathlib import Path

import pytest

from bfc_gym import InputError, Scenario, load_scenario

TEXT = '# At 28 °C\nbase = "paper"\nambient_c = 28\n[limits]\nmax_c_rate = 1.5\n'
STORED = Path(__file__).parents[2] / "stored" / "scenario-v1" / "every-key.toml"


@pytest.fixture
def load(tmp_path):
    def load(content, name="mine.toml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_scenario(tmp_path / name)

    return load


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(each) for each in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.upper(),
        TEXT.replace(" ", "\N{NO-BREAK SPACE}"),
    ],
    ids=range(11),
)
def test_a_file_as_people_save_it(load, content):
    scenario = load(content)
    assert (scenario.name, scenario.ambient_c, scenario.limits.max_c_rate) == ("mine", 28, 1.5)
    assert scenario.fingerprint() == load_scenario("hot").replace(limits={"max_c_rate": 1.5}).fingerprint()


def test_names_in_any_letter_case(load):
    assert load_scenario(" Paper-Short ") == load_scenario("paper-short")
    named = load('base = "LGM50"\n[Cell]\nSource = "chen2020"\nModel = "dfn"')
    assert named.cell.fingerprint() == load_scenario("lgm50").cell.fingerprint()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("target_sco = 0.8", "Did you mean 'target_soc'"),
        ("[limits]\nmax_voltage = 4.2", r"\[limits\].*Did you mean 'max_voltage_v'"),
        ("[limit]\nmax_c_rate = 1", "Did you mean 'limits'"),
        ("max_c_rate = 1", r"belongs under \[limits\]"),
        ("[limits]\nmax_c_rate = 1\ntarget_soc = 0.8", "'target_soc' belongs above the first table"),
        ("[cell]\nmax_c_rate = 1", r"belongs under \[limits\]"),
        ('bsae = "paper"', "Did you mean 'base'"),
        ('base = "paper"\nBase = "hot"', "given twice"),
        ("initial_soc = 0.6\ntarget_soc = 0.5", "must be above the highest initial SOC"),
        ("target_soc = 80", "not a percentage: write 0.8"),
        ("ambient_c = 298.15", "kelvin.*write 25"),
        ("[limits]\nmax_temperature_c = 313.15", "kelvin.*write 40"),
        ("[limits]\nmax_voltage_v = 4200", "millivolts"),
        ("[limits]\nmin_voltage_v = 4.3", "must be below max_voltage_v"),
        ("ambient_c = 35", "must be below limits.max_temperature_c"),
        ("step_s = nan", "step_s.*finite"),
        ("step_s = true", "give a number"),
        ("step_s = 1\nSTEP_S = 2", "given twice"),
        ("[sensors]\nanode_potential = true", "needs a plating limit"),
        ('[cell]\nmodel = "P2D"', "Valid: DFN, SPMe, SPM"),
        ('[cell]\nsource = "gone.json"', "gone.json does not exist"),
        ('[cell.parameters]\n"Separator porosity" = "half"', "must be a number"),
        ("base = “paper”", "straight quotes"),
        ("target_soc = 0,8", "line 1.*decimal point"),
        ('[cell]\nsource = "C:\\Users\\me\\cell.json"', "forward slashes"),
        ('base = "papr"', "Did you mean 'paper'"),
        ('base = "mine.toml"', "circle"),
        ("format_version = 2", "Upgrade bfc-gym"),
        ("", "is empty"),
    ],
)
def test_a_mistake_is_named_with_its_file(load, text, message):
    with pytest.raises(InputError, match=message) as error:
        load(text)
    assert "mine.toml" in str(error.value)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"max_voltage_v": 4.0}, r"out of reach: paper rests at 4\.04\d V.*max_voltage_v"),
        ({"min_voltage_v": 3.6}, r"starts at 3\.\d+ V, below limits\.min_voltage_v"),
        ({"min_anode_potential_v": 0.1}, "out of reach: the anode rests"),
    ],
)
def test_limits_that_the_cell_cannot_keep(make, limits, message):
    with pytest.raises(InputError, match=message):
        make(limits=limits)


def test_files_are_found_beside_the_file_that_names_them(load, tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab" / "cell.json").write_text("{}")
    load('target_soc = 0.7\n[cell]\nsource = "cell.json"', "lab/first.toml")
    scenario = load('base = "lab/first.toml"\ninitial_soc = 0.3')
    assert (scenario.initial_soc, scenario.target_soc, scenario.cell.source.text) == (0.3, 0.7, "{}")
    assert load("base = 'lab\\first.toml'").target_soc == 0.7


def test_nothing_of_one_cell_passes_to_another(load):
    load('[cell]\nelectrolyte_heat = "lionsimba"\ncontact_resistance_ohm = 0.1\nvolumes = 5', "first.toml")
    assert load('base = "first.toml"\n[cell]\nmodel = "SPM"').cell.volumes == 5
    assert (
        load('base = "first.toml"\n[cell]\nsource = "Chen2020"').cell
        == Scenario(cell={"source": "Chen2020"}).cell
    )


def test_a_scenario_is_frozen():
    with pytest.raises(ValueError, match="frozen"):
        load_scenario("paper").limits.max_c_rate = 5


def test_the_stored_file_of_release_1_is_read_as_written():
    """Never write this file again."""
    written, scenario = tomllib.loads(STORED.read_text()), load_scenario(STORED)
    del written["format_version"], written["base"]
    for key, value in written.items():
        found = scenario.settings()[key]
        assert ({name: found[name] for name in value} if isinstance(value, dict) else found) == value
    assert scenario.fingerprint() == "1ac2d1fd8387f189"


@pytest.mark.slow
def test_the_stored_file_runs(make, play):
    rows = play(make(STORED), [0.25] * 3)
    assert (rows.time_s[3], len(rows.observation[3])) == (15, 5)
    assert 0.15 < rows.soc[0] < rows.soc[3] < 0.26
