"""What each release promised still holds.

Each `stored/release-*.json` was taken from its release: 1.0 is commit 8de675c, and 1.1 is commit 2e9e1b4.
"""

import functools
import importlib.metadata
import inspect
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer.main
from pydantic import BaseModel

import controllers
from bfc_gym import SUITES, Measurement, Scenario

STORED = Path(__file__).parents[1] / "stored"
RELEASES = {each: json.loads((STORED / f"release-{each}.json").read_text()) for each in ("1.0", "1.1", "1.2")}
each_release = pytest.mark.parametrize("release", RELEASES)
from_1_1 = pytest.mark.parametrize("release", list(RELEASES)[1:])


def arguments_of(thing):
    """For each argument: its name, whether it may be given by position, and its default."""
    if inspect.isclass(thing) and issubclass(thing, BaseModel):
        return [
            [name, False, "required" if field.is_required() else plain(field.default)]
            for name, field in thing.model_fields.items()
        ]
    return [
        [
            "**" if each.kind is each.VAR_KEYWORD else name,
            each.kind in (each.POSITIONAL_OR_KEYWORD, each.VAR_POSITIONAL),
            "required" if each.default is each.empty else plain(each.default),
        ]
        for name, each in inspect.signature(thing).parameters.items()
    ]


def plain(default):
    return default if isinstance(default, str | int | float | None) else "an object"


def in_effect(name, default):
    """No seeds means the scenario's own, which a test below holds at 0-4 for every released one."""
    return "0-4" if name == "seeds" and default is None else default


def assert_still_accepts(released, present):
    by_position = [name for name, positional, _ in released if positional]
    assert [name for name, positional, _ in present if positional][: len(by_position)] == by_position
    defaults, old_defaults = ({name: default for name, _, default in each} for each in (present, released))
    for name, default in old_defaults.items():
        assert name in defaults
        assert default in ("required", defaults[name], in_effect(name, defaults[name])), name
    assert not [
        name for name in defaults.keys() - old_defaults.keys() - {"**"} if defaults[name] == "required"
    ]


def member(path):
    module, _, names = path.partition(":")
    return functools.reduce(getattr, names.split("."), importlib.import_module(module))


def flags_of_commands():
    [script] = importlib.metadata.entry_points(group="console_scripts", name="bfc")
    group = typer.main.get_command(importlib.import_module(script.module).app)
    return {
        name: {
            flag: [
                in_effect(each.name, plain(each.default)),
                each.multiple,
                each.required,
            ]
            for each in command.params
            for flag in each.opts
        }
        for name, command in {"bfc": group, **group.commands}.items()
    }


def currents_of(name, scenario):
    env, controller = gym.make("BatteryCharge-v0", scenario=scenario).unwrapped, controllers.make(name)
    observation, info = env.reset(seed=0)
    controller.reset(env.task, 0)
    currents = []
    while "outcome" not in info:
        currents.append(controller.act(Measurement.from_observation(observation, info["time_s"])))
        observation, *_, info = env.step(env.to_action(currents[-1]))
    return currents


def currents_of_the_fitted_controller():
    """On the cell of its data: V = 3.4 + 0.7·SOC + 0.08·I + an RC pair of 0.04 V per C and 30 s."""
    controller, currents = controllers.Fitted(STORED / "controller.npz"), [0.0]
    controller.reset(controller.task.replace(target_soc=0.35))
    soc, pair_v, temperature_c = 0.1, 0.0, 25.0
    while soc < 0.35 and len(currents) < 2000:
        voltage_v = 3.4 + 0.7 * soc + 0.08 * currents[-1] + pair_v
        c_rate = controller.act(
            Measurement(10.0 * len(currents) - 10, voltage_v, temperature_c, soc, currents[-1])
        )
        soc += c_rate / 360
        pair_v += (0.04 * c_rate - pair_v) * (1 - np.exp(-10 / 30))
        temperature_c += (25 + 8 * c_rate - temperature_c) * (1 - np.exp(-10 / 400))
        currents.append(c_rate)
    assert soc >= 0.35
    return currents


@each_release
def test_the_names_and_their_arguments(release):
    for path, released in RELEASES[release]["names"].items():
        thing = member(path)
        if released is not None:
            assert_still_accepts(released, arguments_of(thing))


@each_release
def test_the_controllers_and_their_options(release):
    for name, released in RELEASES[release]["controllers"].items():
        assert_still_accepts(released, arguments_of(type(controllers.make(name))))


@from_1_1
def test_the_keys_of_scenario_files(release):
    for table, released in RELEASES[release]["scenario keys"].items():
        assert_still_accepts(released, arguments_of(type(getattr(Scenario(), table))))


@from_1_1
def test_the_suites(release):
    for suite, scenarios in RELEASES[release]["suites"].items():
        assert list(SUITES[suite]) == scenarios


@from_1_1
def test_the_spaces_and_the_info_of_the_environments(release):
    added_keys = ["plating_loss_ah"] if release == "1.1" else []
    for name, released in RELEASES[release]["environments"].items():
        env_id, scenario = name.split()
        env = gym.make(env_id, scenario=scenario)
        observation, info = env.reset(seed=0)
        assert released == {
            "observation": list(observation.shape),
            "action": list(env.action_space.shape),
            "info": [key for key in info if key not in added_keys],
            "violations": list(info["violations"]),
        }


@each_release
def test_the_flags(release):
    present = flags_of_commands()
    for command, flags in RELEASES[release]["flags"].items():
        for flag, (default, multiple, required) in flags.items():
            assert present[command][flag] in ([default, multiple, required], [default, multiple, False]), flag
        assert not [flag for flag in present[command].keys() - flags.keys() if present[command][flag][-1]]


def test_the_keys_of_info():
    info = gym.make("BatteryCharge-v0", scenario="lgm50-plating").reset(seed=0)[1]
    assert set(RELEASES["1.0"]["info"]) <= set(info)
    assert list(info["violations"]) == list(info["excess"]) == RELEASES["1.0"]["violations"]


def test_the_stored_controllers_currents():
    assert currents_of_the_fitted_controller() == pytest.approx(RELEASES["1.0"]["fitted currents"], abs=1e-4)


def test_the_stored_policys_currents():
    """The engine may move by its 1 mV, which the policy turns into a few thousandths of a C."""
    currents = currents_of(f"rl,path={STORED / 'policy.npz'}", "paper")
    assert currents == pytest.approx(RELEASES["1.0"]["policy currents"], abs=5e-3)


def test_the_seeds_are_still_0_to_4_where_none_are_named():
    from evaluation.running.request import new_request

    assert new_request("cccv", SUITES["full"], None, 1, None, 600).seeds == [0, 1, 2, 3, 4]
