"""A cell's rough gains, read from its offline data, by which feedback controllers scale themselves."""

import numpy as np

from bfc_gym.data.dataset import Dataset


def noise(data: Dataset, column: str) -> float:
    """The standard deviation of a sensor's noise, from the column's third differences where it is calmest."""
    rough = [np.diff(getattr(run, column), 3) for run in data.runs]
    steady = [np.abs(np.diff(run.c_rate, 3)) + np.abs(np.diff(run.c_rate))[2:] for run in data.runs]
    roughness, unrest = np.concatenate(rough), np.concatenate(steady)
    if not len(roughness):
        return 0.0
    calm = roughness[unrest <= np.quantile(unrest, 0.2)]
    # A third difference of white noise has 20 times its variance; 0.6745 is the median of |N(0, 1)|.
    return float(np.median(np.abs(calm)) / 0.6745 / np.sqrt(20))


def kelvin_per_c(data: Dataset) -> float | None:
    """How much more a step warms the cell for one more C, at the higher currents; None if it does not."""
    steps = np.vstack(
        [
            np.column_stack([run.c_rate[2:], np.diff(run.c_rate)[1:], np.diff(run.temperature_c, 2)])
            for run in data.runs
        ]
    )
    if not len(steps):
        return None
    _, current, warming = steps[steps[:, 0] >= np.quantile(steps[:, 0], 0.7)].T
    return float(current @ warming / (current @ current)) if current @ warming > 0 else None
