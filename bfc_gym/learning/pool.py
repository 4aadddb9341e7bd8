"""The scenarios of one environment. Each sub-environment draws one of them at each reset."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from os.path import isfile
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from bfc_gym.batch import MAX_CELLS_IN_BATCH, EpisodeBatch, InfoTable
from bfc_gym.learning.batch import LearningBatch
from bfc_gym.learning.labels import MIXED_INPUTS, RL_ENV_ID, labelled
from bfc_gym.problem.ageing import LifeOptions, parse_life_options
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.scenario_files import BUILT_IN_SCENARIOS, SUITES, load_scenario
from bfc_gym.support.errors import InputError, match_name
from bfc_gym.support.files import StrPath

Scenarios = StrPath | Scenario | Sequence[StrPath | Scenario]
# The name of each column, and an array with a row for each sub-environment.
_NamedColumns = tuple[tuple[str, ...], np.ndarray]

MAX_SCENARIOS = 256
_RESET_OPTIONS = ("initial_soc", "scenario", *LifeOptions._fields)


def load_scenarios(source: Scenarios, changes: Mapping[str, Any] | None = None) -> tuple[Scenario, ...]:
    """Load one scenario, a suite, or a list of either, and apply any `changes` to each."""
    items: Any = source if isinstance(source, list | tuple) else [source]
    members = [member for item in items for member in _expand_suite(item)]
    if not 1 <= len(members) <= MAX_SCENARIOS:
        raise InputError(f"Give from 1 to {MAX_SCENARIOS} scenarios, not {len(members):,}.")
    scenarios = [load_scenario(member) for member in members]
    return tuple(scenario.replace(**changes) if changes else scenario for scenario in scenarios)


def _expand_suite(item: Any) -> Sequence[Any]:
    """Return the members of the suite that `item` names, or else `item` alone."""
    if not isinstance(item, str):
        return [item]
    name = item.strip().lower()
    if name.replace("-", "").isalnum() and not isfile(item):  # noqa: PTH113 - `Path.is_file` can raise
        name = match_name("scenario", name, dict.fromkeys([*BUILT_IN_SCENARIOS, *SUITES]))
    # "paper" names both a scenario and a suite, and means the scenario.
    return SUITES[name] if name in SUITES and name not in BUILT_IN_SCENARIOS else [item]


class ResetOptions(NamedTuple):
    """The checked options for the reset of one sub-environment. What is None is drawn at random.

    Attributes:
        initial_soc: The SOC at the start.
        scenario: The index of the scenario.
        life: The options `health` and `cycles`, if either is given.
    """

    initial_soc: float | None = None
    scenario: int | None = None
    life: LifeOptions | None = None


class ScenarioPool:
    """Sub-environments that may each run another scenario, behind the interface of one `EpisodeBatch`.

    There is a full batch for each scenario. A sub-environment runs in the batch of the scenario that it has
    drawn, and is idle in the others.

    Attributes:
        batches: The batch of each scenario.
        inputs: The length of an action, which is the largest that any scenario needs.
    """

    def __init__(
        self, env_id: str, scenarios: Sequence[Scenario], engine: str, count: int, threads: int = 1
    ) -> None:
        cells = count * sum(scenario.module.cells for scenario in scenarios)
        if len(scenarios) > 1 and cells > MAX_CELLS_IN_BATCH:
            raise InputError(
                "Each sub-environment holds the cells of every scenario, and there are at most "
                f"{MAX_CELLS_IN_BATCH:,} in all. Lower num_envs, or give fewer scenarios."
            )
        batch_class = LearningBatch if env_id == RL_ENV_ID else EpisodeBatch
        self.batches = [batch_class(scenario, engine, count, threads) for scenario in scenarios]
        self._names = [scenario.name for scenario in scenarios]
        self._all_envs = np.arange(count)
        # The index in `batches` of each sub-environment's scenario.
        self._drawn = np.zeros(count, dtype=int)
        for batch in self.batches[1:]:
            batch.abandon(self._all_envs)

        self.observation_space = self._common_observation_space(env_id)
        inputs = {batch.task.inputs for batch in self.batches}
        self.inputs = max(inputs)
        labels = [env_id] if len(inputs) == 1 else [env_id, MIXED_INPUTS]
        self.action_space = labelled(spaces.Box(-1.0, 1.0, (self.inputs,), np.float32), *labels)

    def batch_of(self, env: int) -> EpisodeBatch:
        """Return the batch in which a sub-environment runs."""
        return self.batches[self._drawn[env]]

    def scenario_names(self) -> np.ndarray:
        """Return the name of each sub-environment's scenario."""
        return np.array(self._names, dtype=object)[self._drawn]

    def parse_options(self, options: Mapping[str, Any] | None) -> ResetOptions:
        """Check the `options` that `reset` was given for one sub-environment."""
        if options is None:
            return ResetOptions()
        if not isinstance(options, Mapping):
            raise InputError(f"The options of a reset are a dict, not a {type(options).__name__}.")
        given = {match_name("reset option", str(key), _RESET_OPTIONS): options[key] for key in options}
        index = self._index_of(given.get("scenario"))
        initial_soc = given.get("initial_soc")
        life = parse_life_options(given.get("health"), given.get("cycles"))
        if initial_soc is None:
            return ResetOptions(None, index, life)
        for batch in self.batches if index is None else [self.batches[index]]:
            batch.check_initial_soc(initial_soc)
        return ResetOptions(float(initial_soc), index, life)

    def reset(self, rngs: Mapping[int, np.random.Generator], options: Mapping[int, ResetOptions]) -> None:
        """Start an episode in each sub-environment whose index has a generator in `rngs`."""
        # Those with the same scenario and initial SOC are started together.
        groups: dict[tuple[int, float | None], dict[int, np.random.Generator]] = {}
        lives = {}
        for env, rng in rngs.items():
            initial_soc, index, life = options.get(env, ResetOptions())
            if life is not None:
                lives[env] = life
            if index is None:
                index = int(rng.integers(len(self.batches))) if len(self.batches) > 1 else 0
            groups.setdefault((index, initial_soc), {})[env] = rng
        for (index, initial_soc), group in groups.items():
            self.batches[index].reset(group, initial_soc, lives)
            for env in group:
                if self._drawn[env] != index:
                    self.batch_of(env).abandon(env)
                    self._drawn[env] = index

    @property
    def outcome(self) -> np.ndarray:
        return self._gather(batch.outcome for batch in self.batches)

    @property
    def charge_time_s(self) -> np.ndarray:
        return self._gather(batch.charge_time_s for batch in self.batches)

    @property
    def setpoint_c_rate(self) -> np.ndarray:
        return self._gather(batch.setpoint_c_rate for batch in self.batches)

    def observe(self) -> np.ndarray:
        return self._gather(batch.observe() for batch in self.batches)

    def to_action(self, c_rate: np.ndarray, thermal_w: float | np.ndarray | None) -> np.ndarray:
        by_batch = (batch.to_action(c_rate, thermal_w) for batch in self.batches)
        return self._gather(
            np.pad(actions, [(0, 0), (0, self.inputs - actions.shape[1])]) for actions in by_batch
        )

    def abandon(self, envs: np.ndarray) -> None:
        for batch in self.batches:
            batch.abandon(envs)

    def step(self, actions: np.ndarray) -> np.ndarray:
        return self._gather(batch.step(actions) for batch in self.batches)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        terminated, truncated = zip(*(batch.ends() for batch in self.batches), strict=True)
        return self._gather(terminated), self._gather(truncated)

    def health(self, envs: np.ndarray) -> dict[str, np.ndarray]:
        by_batch = [batch.health(envs) for batch in self.batches]
        own = (self._drawn[envs], np.arange(len(envs)))
        return {key: np.array([each[key] for each in by_batch])[own] for key in by_batch[0]}

    def info_table(self) -> InfoTable:
        """Return the keys and flags of all scenarios. What a sub-environment's scenario lacks is NaN."""
        tables = [batch.info_table() for batch in self.batches]
        keys, values = self._gather_columns([(table.keys, table.values.T) for table in tables])
        flags, excess = self._gather_columns([(table.flags, table.excess) for table in tables])
        return InfoTable(keys, values.T, flags, excess)

    def _gather_columns(self, by_batch: Sequence[_NamedColumns]) -> _NamedColumns:
        """Gather arrays whose columns differ from batch to batch, into one that has all of the columns."""
        all_names = tuple(dict.fromkeys(name for names, _ in by_batch for name in names))
        padded = np.full((len(by_batch), len(self._all_envs), len(all_names)), np.nan)
        for rows, (names, columns) in zip(padded, by_batch, strict=True):
            if names == all_names:
                rows[:] = columns
            else:
                rows[:, [all_names.index(name) for name in names]] = columns
        return all_names, padded[self._drawn, self._all_envs]

    def _gather(self, by_batch: Iterable[np.ndarray]) -> np.ndarray:
        """Take each sub-environment's row from the array of the batch in which it runs."""
        return np.array(list(by_batch))[self._drawn, self._all_envs]

    def _common_observation_space(self, env_id: str) -> spaces.Box:
        boxes = [batch.observation_space for batch in self.batches]
        if len(boxes) == 1:
            return labelled(boxes[0], env_id)
        if len({box.shape for box in boxes}) > 1:
            raise InputError(
                f"Only some of these scenarios measure the anode, so they share no observation in {env_id}. "
                f"Leave those out, or use {RL_ENV_ID}."
            )
        low = np.min([box.low for box in boxes], axis=0)
        high = np.max([box.high for box in boxes], axis=0)
        return labelled(spaces.Box(low, high), env_id)

    def _index_of(self, scenario: Any) -> int | None:
        """Return the index of the scenario that the reset option `scenario` chooses."""
        if scenario is None:
            return None
        if isinstance(scenario, str):
            name = match_name("scenario", scenario, dict.fromkeys(self._names))
            indices = [index for index, each in enumerate(self._names) if each == name]
            if len({self.batches[index].scenario.fingerprint() for index in indices}) > 1:
                raise InputError(f"Several scenarios are named {scenario!r}. Give its place in the list.")
            return indices[0]
        is_integer = isinstance(scenario, Integral) and not isinstance(scenario, bool)
        if not is_integer or scenario not in range(len(self._names)):
            raise InputError(
                "The reset option scenario is the name of one of the environment's scenarios, or its place "
                f"from 0 to {len(self._names) - 1}, not {scenario!r:.60}."
            )
        return int(scenario)
