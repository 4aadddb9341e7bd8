"""Offline data: excited charges of the fresh cell, as a lab would run them.

The current is a slow level times sinusoids and multi-level pseudo-random steps. Feedback keeps the level
near the limits, since that is where a controller will need its data. All sizes come from the scenario's
limits and the cell's own response.
"""

import numpy as np

from bfc_gym.data.dataset import PAPER_COLUMNS, Dataset, Run
from bfc_gym.plant.plant import Plant
from bfc_gym.plant.views import View
from bfc_gym.problem.conditions import Conditions
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.scenario_files import load_scenario
from bfc_gym.problem.sensors import SensorBank
from bfc_gym.problem.signals import OBSERVED, Output
from bfc_gym.support.errors import InputError
from bfc_gym.support.files import StrPath

MAX_CHARGES = 1000
#: The most steps that one charge, and that all charges, may need at the highest current.
MAX_CHARGE_STEPS, MAX_DATA_STEPS = 10_000, 500_000

# The paper's past and horizon: a rest fills the first window's past, and a taper the last one's future.
_REST_STEPS, _TAPER_STEPS = 60, 70
_CHARGES_AT_ONCE = 8
_DITHER = 0.3
# How far the feedback looks ahead on the temperature's slope.
_THERMAL_LEAD_STEPS = 8
_CLAMP_V, _CLAMP_TRIALS = 0.1, 12


def collect_data(
    scenario: StrPath | Scenario = "paper", seed: int = 0, charges: int | None = None
) -> Dataset:
    """The offline data that `seed` gives every controller on `scenario`.

    It comes from the nominal, fresh cell at the starting ambient, with the sensors' noise but not their bias.
    By default there are at least 8 charges, and enough for the paper's number of Hankel columns.
    """
    if not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"A seed is a whole number from 0, not {seed!r}.")
    if charges is not None and not (isinstance(charges, int) and 1 <= charges <= MAX_CHARGES):
        raise InputError(f"charges must be a whole number from 1 to {MAX_CHARGES}, not {charges!r}.")
    lab = _in_the_lab(load_scenario(scenario))
    _check_size(lab, charges or _CHARGES_AT_ONCE)
    # The second word keeps this stream apart from that of an episode with the same seed.
    rng = np.random.default_rng([seed, 0xDA7A])
    runs: list[Run] = []
    while True:
        plant = Plant(lab, "fast", _CHARGES_AT_ONCE)
        for run in _excited_charges(plant, rng):
            runs.append(run)
            columns = sum(max(len(each) - _REST_STEPS - _TAPER_STEPS + 1, 0) for each in runs)
            if len(runs) == (charges or 8 * _CHARGES_AT_ONCE) or (
                charges is None and len(runs) >= _CHARGES_AT_ONCE and columns >= PAPER_COLUMNS
            ):
                return Dataset(runs, lab.step_s, plant.engine.equilibrium.capacity_ah)


def _check_size(scenario: Scenario, charges: int) -> None:
    hours = (scenario.target_soc - scenario.initial_soc) / scenario.limits.max_c_rate
    steps = min(round(3600 * hours / scenario.step_s), scenario.max_steps)
    if steps > MAX_CHARGE_STEPS or charges * steps > MAX_DATA_STEPS:
        raise InputError(
            f"The offline data would be {charges:,} charges of {steps:,} steps or more. The limits are "
            f"{MAX_CHARGE_STEPS:,} steps for a charge and {MAX_DATA_STEPS:,} for all. "
            "Raise step_s, or ask for fewer charges."
        )


def _in_the_lab(scenario: Scenario) -> Scenario:
    return scenario.replace(
        conditions=Conditions(initial_soc_spread=scenario.conditions.initial_soc_spread),
        sensors={name: 0.0 for name, _ in scenario.sensors if "bias" in name},
    )


def _dither(rng: np.random.Generator, steps: int) -> np.ndarray:
    """Three sinusoids, and steps among five levels held for 1 to 8 samples; mostly within ±1."""
    periods, phases = np.exp(rng.uniform(np.log(6), np.log(120), (3, 1))), rng.uniform(0, 2 * np.pi, (3, 1))
    sinusoids = np.sin(2 * np.pi * np.arange(steps) / periods + phases).mean(axis=0)
    levels = np.repeat(rng.choice(np.linspace(-1, 1, 5), steps), rng.integers(1, 9, steps))[:steps]
    return 0.7 * sinusoids + 0.6 * levels


def _excited_charges(plant: Plant, rng: np.random.Generator) -> list[Run]:
    scenario, count = plant.scenario, len(plant.states)
    sensors, lanes = SensorBank(scenario, count), np.arange(count)
    for lane in range(count):
        plant.reset(lane, rng)
        sensors.reset(lane, rng)
    longest = _REST_STEPS + min(max(scenario.max_steps, _TAPER_STEPS), 2 * MAX_CHARGE_STEPS) + _TAPER_STEPS
    dither = np.array([_dither(rng, longest) for _ in lanes]).T
    governor = _Governor(plant, rng)
    stop_soc = np.minimum(scenario.target_soc + rng.uniform(-0.015, 0.005, count), 1.0)

    ends, rows = np.full(count, longest), []
    for step in range(longest):
        active, tapering = step < ends, step >= ends - _TAPER_STEPS
        if not active.any():
            break
        c_rate = governor.next_c_rate(dither[step], tapering) if step >= _REST_STEPS else np.zeros(count)
        ends[plant.step(c_rate, active) | (plant.past_cut_off() & active)] = step
        rows.append(sensors.read(plant.view(View.SENSED), plant.c_rate, plant.time_s, lanes))
        if step >= _REST_STEPS:
            done = (
                ~tapering & (step < ends) & ((plant.outputs[:, Output.SOC] >= stop_soc) | governor.stalled())
            )
            ends[done] = step + 1 + _TAPER_STEPS
    if ends.min() <= _REST_STEPS:
        raise InputError(
            f"{scenario.cell.source} fails, or passes its cut-off, at the first step of charge. "
            "Lower limits.max_slew_c_rate and limits.max_c_rate, or check the cell."
        )
    table = np.array(rows, dtype=float)
    names = [signal.name for signal in OBSERVED]
    return [Run(**dict(zip(names, table[: ends[lane], lane].T, strict=False))) for lane in lanes]


class _Governor:
    """The lab's feedback. Each charge aims at limits of its own, scattered around the scenario's."""

    def __init__(self, plant: Plant, rng: np.random.Generator) -> None:
        self._plant, self._limits = plant, plant.scenario.limits
        limits, count = self._limits, len(plant.states)
        self._headroom_k = limits.max_temperature_c - plant.scenario.ambient_c
        self._top_c_rate = limits.max_c_rate * rng.uniform(0.75, 1.0, count)
        self._top_k = limits.max_temperature_c + self._headroom_k * rng.uniform(-0.15, 0.25, count)
        self._offset_v = rng.uniform(-0.01, 0.01, count)
        self._level = np.zeros(count)
        self._last_temperature_c = plant.outputs[:, Output.TEMPERATURE_C].copy()
        probe_c_rate = limits.max_c_rate / 10
        pulse_v = plant.preview(probe_c_rate).outputs - plant.preview(0.0).outputs
        self._volts_per_c = np.nan_to_num(np.abs(pulse_v) / probe_c_rate, nan=1.0)

    def stalled(self) -> np.ndarray:
        return self._level < 0.01 * min(self._limits.max_c_rate, self._limits.max_slew_c_rate)

    def next_c_rate(self, dither: np.ndarray, tapering: np.ndarray) -> np.ndarray:
        plant, limits = self._plant, self._limits
        voltage_v, temperature_c = plant.outputs[:, Output.VOLTAGE_V], plant.outputs[:, Output.TEMPERATURE_C]
        # The current that the voltage, or the anode, has room for.
        room = (limits.max_voltage_v + self._offset_v - voltage_v) / self._volts_per_c[:, Output.VOLTAGE_V]
        if plant.scenario.sensors.anode_potential and limits.min_anode_potential_v is not None:
            anode_v = plant.outputs[:, Output.ANODE_POTENTIAL_V]
            anode_room_v = anode_v + self._offset_v - limits.min_anode_potential_v
            room = np.minimum(room, anode_room_v / self._volts_per_c[:, Output.ANODE_POTENTIAL_V])
        ahead_c = temperature_c + _THERMAL_LEAD_STEPS * (temperature_c - self._last_temperature_c)
        self._last_temperature_c = temperature_c.copy()
        thermal = (
            0.15
            * np.maximum(self._level, 0.2 * limits.max_c_rate)
            * (self._top_k - ahead_c)
            / self._headroom_k
        )
        electrical = 0.3 * (plant.c_rate + room - self._level)
        change = np.minimum(np.minimum(thermal, electrical), limits.max_slew_c_rate)
        change = np.where(self._level == 0, np.minimum(electrical, limits.max_slew_c_rate), change)
        self._level = np.where(
            tapering, 0.7 * self._level, np.clip(self._level + change, 1e-9, self._top_c_rate)
        )

        wanted = self._level * (1 + _DITHER * dither)
        ceiling = plant.c_rate + room + 0.02 / self._volts_per_c[:, Output.VOLTAGE_V]
        return self._clamped(np.clip(np.minimum(wanted, ceiling), 0.0, limits.max_c_rate))

    def _clamped(self, c_rate: np.ndarray) -> np.ndarray:
        """A cycler's voltage clamp. It acts within a step, so a run survives a saturating electrode."""
        for _ in range(_CLAMP_TRIALS):
            voltage_v = self._plant.preview(c_rate).outputs[:, Output.VOLTAGE_V]
            over = ~(voltage_v <= self._limits.max_voltage_v + _CLAMP_V) & (c_rate > 0)
            if not over.any():
                break
            c_rate = np.where(over, 0.9 * c_rate, c_rate)
            self._level = np.where(over, np.minimum(self._level, c_rate), self._level)
        return c_rate
