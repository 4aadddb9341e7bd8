"""The offline data: simulated test charges with an excited current, as a lab would run them."""

import dataclasses

import numpy as np

from bfc_gym.data.dataset import PAPER_COLUMNS, REST_STEPS, TAPER_STEPS, Dataset, Run
from bfc_gym.data.excitation_signal import ExcitationSignal, draw_dither
from bfc_gym.data.fleet import collect_fleet_logs
from bfc_gym.data.lab import with_lab_sensors
from bfc_gym.data.lab_excitation import LabExcitationSignal
from bfc_gym.data.recording import recorded_columns, start_recording
from bfc_gym.plant.plant import Plant
from bfc_gym.plant.views import View
from bfc_gym.problem.conditions import Conditions
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.scenario_files import load_scenario
from bfc_gym.problem.signals import OBSERVED, TEMPERATURE, Output
from bfc_gym.support.errors import InputError
from bfc_gym.support.files import StrPath

MAX_CHARGES = 1000
#: The most steps that one charge may need at the highest current.
MAX_CHARGE_STEPS = 10_000
#: The most steps that all charges together may need at the highest current.
MAX_DATA_STEPS = 500_000

# The charges are simulated in batches of a fixed size, so asking for more keeps the first ones.
_NOMINAL_BATCH = 8
_LAB_BATCH = 64
# Without a number of charges, the nominal data stops here even if it has too few Hankel columns.
_MOST_DEFAULT_CHARGES = 64
# Keeps the data's random numbers apart from those of an episode with the same seed.
_DATA_STREAM = 0xDA7A
# Each charge stops at an SOC that is drawn from this range around the target.
_STOP_SOC_RANGE = (-0.015, 0.005)


def collect_data(
    scenario: StrPath | Scenario = "paper", seed: int = 0, charges: int | None = None
) -> Dataset:
    """Simulate offline data of the kind that the harness gives to every controller.

    Each run is one charge with an excited current, which goes somewhat past the scenario's limits. The cell
    is the fresh, nominal one in steady air, and the sensors have noise but no bias. With
    `judging.data = "lab"`, the runs are three-electrode charges of randomly drawn cells instead. All of this
    follows the scenario's `[lab]`, if it has one. Only the fleet logs come from the scored population.

    Args:
        scenario: The name of a built-in scenario, the path of a TOML file, or a `Scenario`.
        seed: A whole number from 0, which fixes the data.
        charges: The number of runs, from 1 to 1000. By default a lab's data has 64. The nominal data has at
            least 8, and enough for the paper's 1791 Hankel columns.

    Returns:
        The dataset, sampled at the scenario's control step.

    Raises:
        InputError: If an argument is invalid, the data would be too large, or the cell fails at its first
            step of charge.
    """
    if not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"A seed is a whole number from 0, not {seed!r}.")
    if charges is not None and not (isinstance(charges, int) and 1 <= charges <= MAX_CHARGES):
        raise InputError(f"charges must be a whole number from 1 to {MAX_CHARGES}, not {charges!r}.")
    scenario = load_scenario(scenario)
    if scenario.judging.fleet_logs:
        _check_size(scenario, scenario.judging.fleet_logs)
    data = _test_charges(scenario.in_lab, seed, charges)
    return dataclasses.replace(data, fleet=collect_fleet_logs(scenario, seed))


def _test_charges(scenario: Scenario, seed: int, charges: int | None) -> Dataset:
    is_lab_data = scenario.judging.data == "lab"
    if is_lab_data:
        scenario = with_lab_sensors(scenario)
        batch_size = _LAB_BATCH
        charges = charges or _LAB_BATCH
    else:
        scenario = _nominal(scenario)
        batch_size = _NOMINAL_BATCH
    _check_size(scenario, charges or batch_size)

    rng = np.random.default_rng([seed, _DATA_STREAM])
    plant = Plant(scenario, "fast", batch_size)
    runs: list[Run] = []
    while True:
        for run in _run_charges(plant, rng, is_lab_data):
            runs.append(run)
            if _are_enough(runs, charges):
                return Dataset(runs, scenario.step_s, plant.engine.equilibrium.capacity_ah)


def _are_enough(runs: list[Run], charges: int | None) -> bool:
    if charges is not None:
        return len(runs) == charges
    window = REST_STEPS + TAPER_STEPS
    hankel_columns = sum(max(len(run) - window + 1, 0) for run in runs)
    return len(runs) == _MOST_DEFAULT_CHARGES or (
        len(runs) >= _NOMINAL_BATCH and hankel_columns >= PAPER_COLUMNS
    )


def _check_size(scenario: Scenario, charges: int) -> None:
    hours = (scenario.target_soc - scenario.initial_soc) / scenario.limits.max_c_rate
    steps = min(round(3600 * hours / scenario.step_s), scenario.max_steps)
    if steps > MAX_CHARGE_STEPS or charges * steps > MAX_DATA_STEPS:
        raise InputError(
            f"The offline data would be {charges:,} charges of {steps:,} steps or more. The limits are "
            f"{MAX_CHARGE_STEPS:,} steps for a charge and {MAX_DATA_STEPS:,} for all. "
            "Raise step_s, or ask for fewer charges."
        )


def _nominal(scenario: Scenario) -> Scenario:
    """Return the scenario with the fresh cell in steady air, and with sensors that have noise but no bias."""
    no_bias = {name: 0.0 for name, _ in scenario.sensors if "bias" in name or "gain" in name}
    return scenario.replace(
        conditions=Conditions(initial_soc_spread=scenario.conditions.initial_soc_spread),
        sensors={**no_bias, "faults": ()},
    )


def _run_charges(plant: Plant, rng: np.random.Generator, is_lab_data: bool) -> list[Run]:
    """Run one charge in each of the plant's sub-environments: the opening, the excitation and the taper."""
    scenario = plant.scenario
    count = len(plant.time_s)
    envs = np.arange(count)
    sensors = start_recording(plant, rng)
    max_steps = REST_STEPS + min(max(scenario.max_steps, TAPER_STEPS), 2 * MAX_CHARGE_STEPS) + TAPER_STEPS
    dither = np.array([draw_dither(rng, max_steps) for _ in envs]).T
    excitation = LabExcitationSignal(plant, rng) if is_lab_data else ExcitationSignal(plant, rng)
    stop_soc = np.minimum(scenario.target_soc + rng.uniform(*_STOP_SOC_RANGE, count), 1.0)

    lengths = np.full(count, max_steps)
    taper_start = np.full(count, max_steps - TAPER_STEPS)
    reading_c = plant.view(View.SENSED)[:, Output.TEMPERATURE_C]
    readings = []
    powers_w = []
    cores_c = []
    for step in range(max_steps):
        active = step < lengths
        if not active.any():
            break
        in_opening = step < len(excitation.opening)
        tapering = step >= taper_start
        c_rate = excitation.opening[step] if in_opening else excitation.next_c_rate(dither[step], tapering)
        thermal_w = excitation.thermal_w(step, reading_c)
        failed = plant.step(c_rate, active, thermal_w)
        # A run ends before the step in which its cell fails or trips.
        lengths[failed | (plant.past_cut_off() & active)] = step

        reading = sensors.read(plant.view(View.SENSED), plant.c_rate, plant.time_s, envs)
        reading_c = reading[:, OBSERVED.index(TEMPERATURE)]
        readings.append(reading)
        powers_w.append(thermal_w)
        cores_c.append(plant.outputs[:, Output.CORE_TEMPERATURE_C].copy())
        if not in_opening:
            is_finished = (plant.outputs[:, Output.SOC] >= stop_soc) | excitation.has_stalled()
            starts_taper = is_finished & ~tapering & (step < lengths)
            taper_start[starts_taper] = step + 1
            lengths[starts_taper] = max(step + 1 + TAPER_STEPS, excitation.min_steps)
    if lengths.min() <= len(excitation.opening):
        raise InputError(
            f"{scenario.cell.source} fails, or passes its cut-off, at the first step of charge. "
            "Lower limits.max_slew_c_rate and limits.max_c_rate, or check the cell."
        )

    columns = recorded_columns(scenario, readings, powers_w)
    if is_lab_data and scenario.limits.max_core_temperature_c is not None:
        # The thermocouple in the core has the thermistor's noise, and neither its lag nor its bias.
        core_c = np.array(cores_c).T
        noise_k = rng.normal(0, scenario.sensors.temperature_noise_k, core_c.shape)
        columns["core_temperature_c"] = core_c + noise_k
    measures_loss = is_lab_data and plant.has_output(Output.SEI_LOSS_AH)
    return [
        Run(
            **{name: column[env, : lengths[env]] for name, column in columns.items()},
            capacity_loss_ah=plant.outputs[env, Output.SEI_LOSS_AH] if measures_loss else None,
        )
        for env in envs
    ]
