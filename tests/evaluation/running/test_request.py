import itertools
import threading

import numpy as np
import pytest

import evaluation
from bfc_gym import InputError, load_scenario
from evaluation.running.request import new_request, parse_seeds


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
