"""One episode: a fresh controller on a fresh environment, recorded step by step. Runs in a worker."""

import pickle
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bfc_gym.data.dataset import Dataset
from bfc_gym.data.lab import Lab
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.plant import usage
from bfc_gym.plant.usage import Usage
from bfc_gym.problem.objective import OBJECTIVES
from bfc_gym.problem.scenario import Scenario
from bfc_gym.support.errors import CellWarning
from controllers.base import Controller
from controllers.plugins.loading import behind_filter, build, describe_error
from controllers.reference.planner import ReferenceController
from controllers.toolkit.episode import play, seed_globals
from evaluation.ranking.metrics import DRAWN_PREFIX, measure
from evaluation.results.trajectory_files import EpisodeRecord
from evaluation.running.entries import Entry, import_entry, pickle_controller
from evaluation.running.introspection import diagnostics_of, layers_of, note_of, track_columns, without_filter
from evaluation.running.recording import Recording
from evaluation.running.seeds import RandomStreams

# The warnings about each scenario that this process has loaded, by the scenario's fingerprint.
_cell_warnings: dict[str, list[str]] = {}


def warm_up(scenario: Scenario) -> list[str]:
    """Load the cell and the engine, and return their warnings. An impossible scenario raises `InputError`."""
    fingerprint = scenario.fingerprint()
    if fingerprint not in _cell_warnings:
        with warnings.catch_warnings(record=True, action="always") as caught:
            env = BatteryChargeEnv(scenario)
        env.reset(seed=0)
        env.step(env.to_action(0.0))
        _cell_warnings[fingerprint] = [
            str(warning.message) for warning in caught if warning.category is CellWarning
        ]
    return _cell_warnings[fingerprint]


def offline_data(scenario: Scenario, seed: int) -> Dataset:
    """Return the dataset that `fit` gets."""
    from bfc_gym.data.excitation import collect_data

    return collect_data(scenario, seed)


@dataclass(frozen=True)
class TrainedController:
    """A controller after `fit` and `train`, for the episodes of one block of seeds.

    Attributes:
        pickled: The controller, or None if it cannot be copied. Each episode then has to train it again.
        row: The columns of `episodes.csv` that describe the training, or its error.
        used: The simulation that the training has used.
        data_samples: The size of the dataset that it was fitted to.
    """

    pickled: bytes | None
    row: dict[str, Any]
    used: Usage
    data_samples: int


@dataclass
class Inspection:
    """What a caller in the same process can examine after an episode, and no worker could send."""

    controller: Controller | None = None
    exception: BaseException | None = None


class _ErrorRecorder:
    """A context that records any exception in the episode's row, with the stage at which it was raised."""

    def __init__(self, inspection: Inspection | None) -> None:
        self.inspection = inspection or Inspection()
        self.stage = "loading"
        self.row: dict[str, Any] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        if error is not None:  # `sys.exit()` in a controller is a fault like any other.
            self.inspection.exception = error
            self.row |= EpisodeRecord.failed(f"{self.stage}: {describe_error(error)}").row
        return True


def train_for_block(
    entry: Entry,
    scenario: Scenario,
    streams: RandomStreams,
    data: Dataset | None,
    inspection: Inspection | None = None,
) -> TrainedController:
    """Fit and train an entry's controller once, for all the seeds that share `data`."""
    pickled = None
    used = Usage()
    data_samples = data.samples if data else 0
    usage_at_start = usage.snapshot()
    seed_globals(streams.fitting)
    with _ErrorRecorder(inspection) as recorder, import_entry(entry) as imported:
        controller = _build_and_train(entry, imported, BatteryChargeEnv(scenario), streams, data, recorder)
        used = usage.snapshot() - usage_at_start
        _record_learning(recorder, entry, controller, scenario, used, data_samples)
        with suppress(Exception):
            candidate = pickle_controller(controller)
            pickle.loads(candidate)
            pickled = candidate
    return TrainedController(pickled, recorder.row, used, data_samples)


def record_episode(
    entry: Entry,
    scenario: Scenario,
    streams: RandomStreams,
    prepared: Dataset | TrainedController | None,
    inspection: Inspection | None = None,
) -> EpisodeRecord:
    """Run one episode. `prepared` is the controller if it is trained already, and otherwise its data."""
    started_s = time.perf_counter()
    env = BatteryChargeEnv(scenario)
    recording = None
    usage_at_start = usage.snapshot()
    seed_globals(streams.fitting)
    with _ErrorRecorder(inspection) as recorder, import_entry(entry) as imported:
        if isinstance(prepared, TrainedController):
            # The training's count includes the import, so this one starts from there.
            usage_at_start = usage.snapshot() - prepared.used
            data_samples = prepared.data_samples
            controller = pickle.loads(prepared.pickled or b"")
            recorder.row = dict(prepared.row)
        else:
            data_samples = prepared.samples if prepared else 0
            controller = _build_and_train(entry, imported, env, streams, prepared, recorder)
            used = usage.snapshot() - usage_at_start
            _record_learning(recorder, entry, controller, scenario, used, data_samples)

        recorder.stage = "reset"
        recorder.inspection.controller = controller
        inner = without_filter(controller)
        if entry.is_reference and isinstance(inner, ReferenceController):
            inner.attach(env)
        observation, info = env.reset(seed=streams.episode)
        recording = Recording(observation, info)
        recorder.row |= {DRAWN_PREFIX + name: value for name, value in env.plant.drawn(0).items()}
        recorder.row |= env.sensors.drawn_faults(0)
        seed_globals(streams.controller)
        controller.reset(env.task, streams.controller)

        recorder.stage = "act at 0 s"
        layers = layers_of(controller)
        for step in play(controller, env, observation, info):
            info = step.info
            recorder.stage = f"act at {info['time_s']:g} s"
            recording.add(step, diagnostics_of(layers))

        # A controller may also simulate, or declare what it has learned from, in `reset` and `act`.
        scored_steps = Usage(plant_steps=len(recording.steps))
        used = usage.snapshot() - usage_at_start - scored_steps
        _record_learning(recorder, entry, controller, scenario, used, data_samples)
        recorder.stage = "fallback_steps"
        recorder.row["fallback_steps"] = int(controller.fallback_steps)
        recorder.row["outcome"] = info["outcome"]
        recorder.row["charge_time_s"] = info.get("charge_time_s", np.nan)
        recorder.row["objective"] = OBJECTIVES[scenario.objective].final_value(info)
        if entry.is_reference and isinstance(inner, ReferenceController):
            recorder.row["oracle_time_s"] = inner.oracle_time_s

    trajectory = {}
    metrics = {}
    if recording is not None:
        trajectory = recording.trajectory()
        metrics = measure(trajectory, scenario.limits)
    if recorder.row["outcome"] == "error":
        metrics.pop("stage_cost", None)  # The cost of half a charge would look good.
    return EpisodeRecord(metrics | recorder.row, trajectory, time.perf_counter() - started_s)


def _build_and_train(
    entry: Entry,
    imported: tuple[Any, dict[str, Any]],
    env: BatteryChargeEnv,
    streams: RandomStreams,
    data: Dataset | None,
    recorder: _ErrorRecorder,
) -> Controller:
    """Build, fit and train the controller, and record how long that took."""
    seed_globals(streams.fitting)  # Seed again, because an import draws numbers only the first time.
    inner = build(*imported)
    controller = behind_filter(inner) if entry.has_filter else inner
    started_s = time.perf_counter()
    if entry.needs_fit:
        recorder.stage = "fit"
        controller.fit(env.task, data)  # type: ignore[arg-type]  # Only `Fitted` gets no data.
    if entry.needs_lab:
        recorder.stage = "train"
        with Lab(env.scenario, streams.lab) as lab:
            controller.train(env.task, lab)
    has_learned = entry.needs_fit or entry.needs_lab
    recorder.row["fit_s"] = time.perf_counter() - started_s if has_learned else 0.0
    return controller


def _record_learning(
    recorder: _ErrorRecorder,
    entry: Entry,
    controller: Controller,
    scenario: Scenario,
    used: Usage,
    data_samples: int,
) -> None:
    """Record the controller's note, track and samples. A reference may use the plant freely."""
    recorder.stage = "track and samples"
    if entry.is_reference:
        used = Usage()
    recorder.row["note"] = note_of(controller)
    recorder.row |= track_columns(
        controller, used, data_samples, is_lab_data=scenario.in_lab.judging.data == "lab"
    )
