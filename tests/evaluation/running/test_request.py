import itertools
import threading

import numpy as np
import pytest

import evaluation
from bfc_gym import InputError, load_scenario
from evaluation.running.entries import import_entry, new_entry
from evaluation.running.request import new_request, parse_seeds
from evaluation.running.sweeps import checked_sweep, options_taken, parse_sweep, swept_entries


@pytest.mark.parametrize(
    "given", ["0-2,7", " 7, 0 - 2,", "0..2 7 1", [7, 2, 1, 0, 0], np.array([0, 1, 2, 7])]
)
def test_seeds_are_read_as_people_write_them(given):
    assert parse_seeds(given) == [0, 1, 2, 7]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"seeds": "0-1000000000"}, "at most 10,000 seeds"),
        ({"seeds": itertools.count()}, "at most 10,000 seeds"),
        ({"seeds": "4-0"}, "low to high"),
        ({"seeds": "five"}, "Cannot read the seeds"),
        ({"seeds": [-1]}, "whole number from 0"),
        ({"seeds": 1.5}, "whole number from 0"),
        ({"seeds": []}, "at least one seed"),
        ({"controllers": []}, "at least one controller"),
        ({"controllers": {"oracle": "cccv"}}, "cannot be named 'oracle'"),
        ({"controllers": threading.Lock()}, "cannot be copied"),
        ({"controllers": [f"cccv,c_rate={n}" for n in range(11)], "seeds": range(10_000)}, "at most 100,000"),
        ({"scenarios": "papre"}, "Did you mean 'paper'"),
        ({"controllers": ["a=cccv", "a=deepc"]}, "Two controllers have the label 'a'"),
        ({"controllers": "oracle=cccv"}, "cannot be named 'oracle'"),
        ({"sweep": "c_rate=1,2"}, "A sweep is a dict"),
        ({"sweep": {"c_rate": []}}, "has no values"),
        ({"sweep": {"c_rate": "12"}}, "has no values"),
        ({"sweep": {"c rate": [1]}}, "Cannot sweep"),
        ({"sweep": {"c_rate": itertools.count()}}, "at most 200 combinations"),
        ({"jobs": 0}, "from 1 to"),
        ({"time_limit_s": float("nan")}, "positive number of seconds"),
    ],
)
def test_a_bad_request_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        evaluation.evaluate(**{"controllers": "cccv", **arguments})


def test_different_things_never_share_a_name():
    paper = load_scenario("paper")
    warm = paper.replace(ambient_c=26)
    request = new_request(["cccv", "cccv", lambda x: 0, lambda x: 1], [warm, "paper", paper], 0, 1, None, 1)
    assert [entry.name for entry in request.entries] == ["cccv", "<lambda>", "<lambda> #2"]
    assert request.scenarios == {f"paper ({warm.fingerprint()[:6]})": warm, "paper": paper}


def test_a_label_comes_before_an_equals_sign_that_is_not_in_a_path(folder, write):
    write(folder / "lr=0.1/my.py", "")
    names = ["Our λ = cccv,c_rate=1", "cccv,c_rate=1", "lr=0.1/my.py:Mine,a=1", "b=lr=0.1/my.py"]
    entries = new_request(names, "paper", 0, 1, None, 1).entries
    assert [(entry.name, entry.source) for entry in entries] == [
        ("Our λ", "cccv,c_rate=1"),
        ("cccv,c_rate=1", "cccv,c_rate=1"),
        ("lr=0.1/my.py:Mine,a=1", "lr=0.1/my.py:Mine,a=1"),
        ("b", "lr=0.1/my.py"),
    ]


def test_a_sweep_reaches_the_controllers_that_take_its_options():
    class Mine:
        def __init__(self, c_rate, stages=()): ...

    sweep = checked_sweep(parse_sweep(["stages=[2, 1],[3],", "c-rate = 1, 2,1"]))
    assert sweep == {"stages": ["[2, 1]", "[3]"], "c_rate": ["1", "2"]}
    entries = new_request(["cccv", "A=cccv-2c", "oracle", Mine], "paper", 0, 1, None, 1).entries
    taken = [options_taken(entry, list(sweep)) for entry in entries]
    swept = swept_entries(entries, taken, sweep)
    assert [(entry.name, entry.family) for entry in swept[:7:2]] == [
        ("cccv,c_rate=1", "cccv"),
        ("A (c_rate=1)", "A"),
        ("oracle", ""),
        ("Mine (stages=[2, 1], c_rate=2)", "Mine (stages=[2, 1])"),
    ]
    assert len({entry.origin_digest for entry in swept}) == len(swept) == 9
    assert swept[0].origin_digest == new_entry("typed", "cccv,c_rate=1").origin_digest
    with import_entry(swept[-1]) as (_, arguments):
        assert arguments == {"stages": [3], "c_rate": 2}
    with pytest.raises(InputError, match="No controller of this run has the option 'stages'"):
        swept_entries(entries[:3], taken[:3], sweep)


def test_the_field_runs_the_estimators_by_default_and_not_the_optimum():
    names = {entry.name for entry in new_request(None, "aged-fleet", None, 1, None, 600).entries}
    assert names >= {"protocol", "gp-mpc", "nmpc", "safe-rl", "cccv"} and "optimum" not in names
