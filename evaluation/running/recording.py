"""What is noted during an episode, and how it becomes a trajectory."""

from typing import Any

import numpy as np

from bfc_gym.problem.signals import OBSERVED
from controllers.toolkit.episode import EpisodeStep
from evaluation.ranking.metrics import (
    DIAGNOSTIC_PREFIX,
    INFO_COLUMNS,
    OPTIONAL_COLUMNS,
    READING_PREFIX,
    Trajectory,
)
from evaluation.running.introspection import MAX_DIAGNOSTICS


class Recording:
    """The steps of an episode so far, after the observation and the `info` of its reset."""

    def __init__(self, observation: np.ndarray, info: dict[str, Any]) -> None:
        self._first_observation = observation
        self._first_info = info
        self.steps: list[EpisodeStep] = []
        self._diagnostics: list[dict[str, float]] = []

    def add(self, step: EpisodeStep, diagnostics: dict[str, float]) -> None:
        """Note a step, and the diagnostics of the `act` that chose it."""
        self.steps.append(step)
        self._diagnostics.append(diagnostics)

    def trajectory(self) -> Trajectory:
        """Return a row for the reset, and one for the end of each step."""
        return {**self._true_columns(), **self._reading_columns(), **self._diagnostic_columns()}

    def _true_columns(self) -> Trajectory:
        infos = [self._first_info, *(step.info for step in self.steps)]
        columns = {name: np.array([info.get(name, np.nan) for info in infos], float) for name in INFO_COLUMNS}
        for name in OPTIONAL_COLUMNS:
            if name in self._first_info:
                columns[name] = np.array([info[name] for info in infos])
        columns["requested_c_rate"] = np.array([np.nan, *(step.c_rate for step in self.steps)])
        columns["act_ms"] = 1e3 * np.array([np.nan, *(step.act_s for step in self.steps)])
        flags = list(self._first_info["violations"])
        for flag in flags:
            columns[f"{flag}_violated"] = np.array([info["violations"][flag] for info in infos], bool)
        for flag in flags:
            columns[f"{flag}_excess"] = np.array([info["excess"][flag] for info in infos], float)
        return columns

    def _reading_columns(self) -> Trajectory:
        observations = np.array([self._first_observation, *(step.observation for step in self.steps)], float)
        readings = zip(OBSERVED, observations.T, strict=False)  # Most scenarios do not measure the anode.
        return {READING_PREFIX + signal.name: values for signal, values in readings}

    def _diagnostic_columns(self) -> Trajectory:
        # Diagnostics are in the row of the measurement that `act` was given, so the last row has none.
        rows = [*self._diagnostics, {}]
        keys = list(dict.fromkeys(key for row in rows for key in row))[:MAX_DIAGNOSTICS]
        return {DIAGNOSTIC_PREFIX + key: np.array([row.get(key, np.nan) for row in rows]) for key in keys}
