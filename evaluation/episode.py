"""One of the harness's episodes, run in the caller's own process so that it can be debugged."""

import sys
from bdb import BdbQuit
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cloudpickle
import pandas as pd
from threadpoolctl import threadpool_limits

from bfc_gym.data.dataset import Dataset
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.problem.limits import Limits
from bfc_gym.problem.scenario import Scenario
from bfc_gym.support.errors import InputError
from controllers.base import Controller
from evaluation.report.failures import describe_draws, describe_outcome
from evaluation.results.table import to_frame
from evaluation.results.trajectory_files import EpisodeRecord, Key
from evaluation.running.entries import Entry, inspect_entry
from evaluation.running.episodes import Inspection, offline_data, record_episode, train_for_block
from evaluation.running.request import Request, new_request
from evaluation.support import defaults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# These columns of `episodes.csv` come from the reference's episode, or from the run as a whole.
_COLUMNS_OF_A_RUN = ["oracle_time_s", "reference_objective", "salt_digest"]


@dataclass(frozen=True, eq=False)
class Episode:
    """One episode, as `run_episode` returns it.

    Attributes:
        metrics: Its row of `episodes.csv`, with the drawn cell and without the reference's figures.
        trajectory: Its true states, readings and diagnostics, as `Results.trajectory` gives them.
        controller: The controller as the episode left it.
        data: The offline data that `fit` got, or None if the controller uses none.
        limits: The scenario's limits.
        scenario: The scenario.
        env_seed: The seed with which `env.reset` draws this episode's cell and sensors.
    """

    metrics: dict[str, Any]
    trajectory: pd.DataFrame = field(repr=False)
    controller: Controller | None = field(repr=False)
    data: Dataset | None = field(repr=False)
    limits: Limits = field(repr=False)
    scenario: Scenario = field(repr=False)
    env_seed: int = field(repr=False)

    def plot(self) -> "Figure":
        """Plot the readings and the controller's estimates over the true values, above the drawn cell.

        Returns:
            A Matplotlib figure that is not registered with pyplot. Save it with `savefig`.
        """
        from evaluation.report.episode_plot import plot_episode

        metrics = self.metrics
        title = f"{metrics['controller']} on {metrics['scenario']}, seed {metrics['seed']}"
        caption = [describe_outcome(metrics), *describe_draws(metrics)]
        return plot_episode(self.trajectory, self.limits, title, caption)

    def to_pybamm(self, cell: int = 0) -> Any:
        """Export the episode, as `bfc_gym.to_pybamm` does.

        Args:
            cell: Which cell of a module to export, counted from 0.

        Returns:
            A `pybamm.Simulation` that has not been solved.

        Raises:
            InputError: If the episode has no step, or cannot be exported.
        """
        from bfc_gym.plant.export import simulation_of

        env = BatteryChargeEnv(self.scenario)
        env.reset(seed=self.env_seed)
        return simulation_of(env.plant, self.trajectory, cell)


def run_episode(
    controller: Any, scenario: Any = defaults.SCENARIO, seed: int = 0, *, salt: str = ""
) -> Episode:
    """Run one of the harness's episodes in this process, where `breakpoint()` and debuggers work.

    The controller gets the data, the fit, the training, the cell and the seeds that `run_benchmark` would
    give it. There is no time limit, and the global random generators are left as the episode leaves them.

    Args:
        controller: One controller, as `run_benchmark` takes it. An instance is copied, and is not changed.
        scenario: A built-in name, a TOML file or a `Scenario`.
        seed: The episode's seed.
        salt: The salt of the run that is to be repeated, if it had one.

    Returns:
        The episode, with its metrics, its trajectory and its plot.

    Raises:
        InputError: If an argument is invalid, or the controller cannot be loaded.
        Exception: Whatever the controller raises.
    """
    episode, exception = attempt_episode(controller, scenario, seed, salt)
    if exception is not None:
        raise exception
    return episode


def attempt_episode(
    controller: Any, scenario: Any, seed: int, salt: str
) -> tuple[Episode, BaseException | None]:
    """Do as `run_episode` does, but return a controller's exception, with the episode up to that moment."""
    request = new_request(
        controller, scenario, [seed], jobs=1, scheduler=None, time_limit_s=defaults.TIME_LIMIT_S, salt=salt
    )
    if len(request.entries) != 1 or len(request.scenarios) != 1:
        raise InputError("An episode has one controller and one scenario. Give one of each.")
    [scenario_name] = request.scenarios
    key = Key(scenario_name, request.entries[0].name, request.seeds[0])
    inspection = Inspection()
    with _sparing_this_process():
        entry = inspect_entry(request.entries[0])
        with threadpool_limits(1):  # Only libraries that are loaded by now can be limited.
            record, data = _learn_and_run(entry, request, key, inspection)
    if isinstance(inspection.exception, KeyboardInterrupt | BdbQuit):
        raise inspection.exception
    [metrics] = to_frame([record.row | key._asdict()]).drop(columns=_COLUMNS_OF_A_RUN).to_dict("records")
    loaded = request.scenarios[scenario_name]
    trajectory = pd.DataFrame(record.trajectory)
    env_seed = request.streams(key.scenario, key.seed).episode
    episode = Episode(metrics, trajectory, inspection.controller, data, loaded.limits, loaded, env_seed)
    return episode, inspection.exception


def _learn_and_run(
    entry: Entry, request: Request, key: Key, inspection: Inspection
) -> tuple[EpisodeRecord, Dataset | None]:
    """Take the steps that `run_episodes` spreads over its workers."""
    scenario = request.scenarios[key.scenario]
    streams = request.streams(key.scenario, key.seed)
    data = offline_data(scenario, streams.data) if entry.needs_data else None
    if entry.is_trained_once(scenario):
        trained = train_for_block(entry, scenario, streams, data, inspection)
        if inspection.exception is not None:
            return EpisodeRecord(trained.row), data
        if trained.pickled is not None:
            return record_episode(entry, scenario, streams, trained, inspection), data
    return record_episode(entry, scenario, streams, data, inspection), data


@contextmanager
def _sparing_this_process() -> Iterator[None]:
    """Keep code that is meant for a worker from changing the caller's classes and settings."""
    # cloudpickle would load a notebook's class into the original, whose methods would lose their globals.
    tracked_classes = getattr(cloudpickle.cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID", {})
    originals = dict(tracked_classes)
    tracked_classes.clear()
    dont_write_bytecode = sys.dont_write_bytecode
    try:
        yield
    finally:
        tracked_classes.update(originals)
        sys.dont_write_bytecode = dont_write_bytecode
