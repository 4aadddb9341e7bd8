"""The manual is true: its code runs, its links lead somewhere, and its reference is complete."""

import dataclasses
import importlib
import importlib.util
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import BaseModel

import controllers
from controllers import make
from controllers.registry import BUILT_IN

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
PACKAGES = ["bfc_gym", "bfc_gym.wrappers", "controllers", "evaluation"]
EXPORTS = [
    f"{package}.{name}" for package in PACKAGES for name in sorted(importlib.import_module(package).__all__)
]
METHODS = [
    f"{owner}.{method}"
    for owner, methods in {
        "bfc_gym.env.BatteryChargeEnv": "reset step to_action",
        "bfc_gym.vector_env.BatteryChargeVectorEnv": "reset step to_action",
        "bfc_gym.Scenario": "replace task",
        "bfc_gym.Limits": "reachable to_action to_c_rate",
        "bfc_gym.Measurement": "from_observation to_observation",
        "bfc_gym.Dataset": "save load to_csv profile_to_csv",
        "bfc_gym.Lab": "make_env make_vec nominal_model",
        "bfc_gym.plant.nominal.NominalModel": "start step",
        "controllers.Controller": "fit train reset act",
        "controllers.PredictiveController": "forecast",
        "controllers.CvxpyDeePC": "extra_constraints",
        "evaluation.Results": "leaderboard trajectory",
    }.items()
    for method in methods.split()
]


def class_of(name):
    return pkgutil.resolve_name(BUILT_IN[name].target)


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)


def can_run(block):
    """A block may start with `# needs the rl extra`, or with `# needs` and a module."""
    needs = re.match(r"# needs (the rl extra|\w+$)", block, re.MULTILINE)
    return not needs or importlib.util.find_spec(needs[1].replace("the rl extra", "stable_baselines3"))


def run_python(script, folder):
    result = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stderr
    assert "Warning" not in result.stderr
    return result.stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name)
def test_a_pages_python_runs(page, tmp_path):
    blocks = list(filter(can_run, python_blocks(page)))
    if not blocks:
        pytest.skip("It needs libraries that are not installed.")
    (tmp_path / "page.py").write_text("\n".join(blocks), encoding="utf-8")
    run_python("page.py", tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=lambda example: example.name)
def test_an_example_runs(example, tmp_path):
    assert run_python(example, tmp_path).strip()


def test_the_readmes_controller_charges_safely(tmp_path):
    import evaluation

    (tmp_path / "my.py").write_text(
        next(block for block in python_blocks("README.md") if "class Mine" in block)
    )
    episodes = evaluation.evaluate([f"{tmp_path / 'my.py'}:Mine"], "paper", seeds=0, jobs=1)
    assert episodes[["outcome", "safe"]].to_numpy().tolist() == [["charged", True]]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


@pytest.mark.parametrize("name", PACKAGES)
def test_the_reference_lists_just_what_is_exported(name):
    section = text_of("docs/reference.md").split(f"## `{name}`\n")[1].split("\n## ")[0]
    module = importlib.import_module(name)
    listed = re.findall(r"^\| `(\w+)(?:\((.*?)\))?`", section, re.MULTILINE)
    assert sorted(each for each, _ in listed) == sorted(module.__all__)
    for each, arguments in listed:
        member = getattr(module, each)
        if named := re.findall(r"\w+", arguments):
            assert list(inspect.signature(member).parameters)[: len(named)] == named


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_controllers_page_documents_each_of_its_options(name):
    [row] = [
        line
        for line in text_of("docs/controllers.md").splitlines()
        if line[:1] == "|" and f"`{name}`" in line
    ]
    page = text_of("docs/" + re.search(r"\]\(([\w-]+\.md)", row)[1])
    for option in inspect.signature(class_of(name)).parameters:
        assert re.search(f"`[^`]*\\b{option}[`=]", page), option


@pytest.mark.parametrize("name", sorted(BUILT_IN.keys() - {"fitted", "map"}))
def test_a_built_in_controllers_settings_are_in_the_api_reference(name):
    settings_class = type(make(name).settings)
    assert dataclasses.is_dataclass(settings_class)
    assert f"autoclass:: {settings_class.__module__}.{settings_class.__name__}\n" in text_of(
        "docs/api/settings.md"
    )


@pytest.mark.parametrize("path", EXPORTS)
def test_an_export_is_in_the_api_reference(path):
    assert re.search(f":: {path}\n", "".join(map(text_of, ROOT.glob("docs/api/*.md"))))


@pytest.mark.parametrize("path", [each for each in EXPORTS if each != "bfc_gym.SUITES"] + METHODS)
def test_a_docstring_names_each_argument_and_what_is_returned(path):
    member = pkgutil.resolve_name(path)
    docstring = inspect.getdoc(member)
    if inspect.isclass(member) and issubclass(member, Exception):
        names = []
    elif inspect.isclass(member) and issubclass(member, BaseModel):
        names = list(member.model_fields)
    elif member is controllers.CvxpyDeePC:
        names = ["cvxpy_solver"]  # the others are those of `deepc`
    else:
        names = [name for name in inspect.signature(member).parameters if name != "self"]
    assert docstring
    assert [
        name for name in names if not re.search(rf"^    (\w+, )*\**{name}[:,]", docstring, re.MULTILINE)
    ] == []
    if inspect.isroutine(member) and inspect.signature(member).return_annotation not in (None, "None"):
        assert "\nReturns:" in docstring
