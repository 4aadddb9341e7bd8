"""A small learned controller for a hidden plating limit, to start your own from.

Every charge in the lab opens with the same currents, and the response to them tells one cell from another.
This controller plays them too. It then estimates the anode potential from that response and the recent
readings, by ridge regression on random Fourier features. Feedback holds the estimate above the limit.

Run this file, or: bfc bench -s blind-plating -c examples/learned_controller.py --published
"""

import numpy as np

import evaluation
from bfc_gym import Dataset, InputError, Measurement, Task
from controllers import Controller

#: One step of rest, and nine currents.
OPENING_STEPS = 10
#: The readings are smoothed exponentially, and the newest has each of these weights.
SMOOTHING = np.array([[1.0], [0.5], [0.2], [0.05]])
FEATURES = 600
#: The length scale of the Gaussian kernel that the features approximate, in standard deviations.
LENGTH_SCALE = 20.0
RIDGE = 1e-4
#: The feedback's gains: the change of the C-rate in one step, for each volt or kelvin that is left.
ANODE_GAIN = 4.0
VOLTAGE_GAIN = 4.0
TEMPERATURE_GAIN = 0.1
VOLTAGE_MARGIN_V = 0.01
TEMPERATURE_MARGIN_K = 2.0


class History:
    """The regressors of one charge: its response to the opening, and its smoothed readings."""

    def __init__(self) -> None:
        self.opening: list[float] = []
        self.steps = 0

    def add(self, c_rate: float, voltage_v: float, temperature_c: float, soc: float) -> np.ndarray:
        readings = np.array([c_rate, voltage_v, temperature_c, soc])
        if self.steps == 0:
            self.opening += [temperature_c, soc]
            self.smoothed = np.tile(readings, (len(SMOOTHING), 1))
        if self.steps < OPENING_STEPS:
            self.opening.append(voltage_v)
        self.steps += 1
        self.smoothed += SMOOTHING * (readings - self.smoothed)
        return np.append(self.smoothed, self.opening)


class Learned(Controller):
    def __init__(self, margin_v: float = 0.012) -> None:
        self.margin_v = margin_v

    def fit(self, task: Task, data: Dataset) -> None:
        rows = []
        targets_v = []
        for run in data.runs:
            if run.anode_potential_v is None:
                raise InputError("This controller learns the anode potential. Run it with -s blind-plating.")
            steps = list(map(History().add, run.c_rate, run.voltage_v, run.temperature_c, run.soc))
            rows += steps[OPENING_STEPS - 1 :]
            targets_v += list(run.anode_potential_v[OPENING_STEPS - 1 :])
        regressors = np.array(rows)
        self.opening_c_rate = data.runs[0].c_rate[:OPENING_STEPS]

        rng = np.random.default_rng(0)
        self.mean = regressors.mean(axis=0)
        self.frequencies = rng.normal(size=(FEATURES, len(self.mean))) / (
            LENGTH_SCALE * regressors.std(axis=0)
        )
        self.phases = rng.uniform(0, 2 * np.pi, FEATURES)
        features = self.features(regressors)
        self.weights = np.linalg.solve(
            features.T @ features + RIDGE * np.eye(FEATURES), features.T @ targets_v
        )

    def features(self, regressors: np.ndarray) -> np.ndarray:
        return np.sqrt(2 / FEATURES) * np.cos((regressors - self.mean) @ self.frequencies.T + self.phases)

    def reset(self, task: Task, seed: int) -> None:
        self.limits = task.limits
        self.history = History()
        self.previous_anode_v = -np.inf
        self.diagnostics = {}

    def act(self, measurement: Measurement) -> float:
        limits = self.limits
        c_rate = measurement.c_rate
        regressors = self.history.add(
            c_rate, measurement.voltage_v, measurement.temperature_c, measurement.soc
        )
        if self.history.steps < OPENING_STEPS:
            return limits.reachable(self.opening_c_rate[self.history.steps], c_rate)

        anode_v = float(self.features(regressors) @ self.weights)
        self.diagnostics = {"anode_potential_v": anode_v, "anode_potential_lower_v": anode_v - self.margin_v}
        # While the estimate falls, the loop looks one step ahead. Otherwise it would overshoot.
        next_anode_v = anode_v - max(self.previous_anode_v - anode_v, 0.0)
        self.previous_anode_v = anode_v
        change = min(
            ANODE_GAIN * (next_anode_v - self.margin_v - (limits.min_anode_potential_v or 0.0)),
            VOLTAGE_GAIN * (limits.max_voltage_v - VOLTAGE_MARGIN_V - measurement.voltage_v),
            TEMPERATURE_GAIN * (limits.max_temperature_c - TEMPERATURE_MARGIN_K - measurement.temperature_c),
        )
        return limits.reachable(c_rate + change, c_rate)


if __name__ == "__main__":
    episode = evaluation.run_episode(Learned, "blind-plating", seed=0)
    print({name: episode.metrics[name] for name in ("outcome", "safe", "charge_time_s", "plating_margin_v")})
