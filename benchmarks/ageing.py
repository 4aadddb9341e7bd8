"""The checks of the ageing laws: against measured cells, against simulating every cycle, and for a knee.

    python benchmarks/ageing.py

The measured cells are those of experiment 2,2 of Kirkaldy et al. (2024), doi:10.5281/zenodo.10637534.
"""

import pickle
import time
from unittest import mock

import numpy as np

import controllers
from bfc_gym import load_scenario
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.plant.health import capacity_retention, wear_of_cycle
from bfc_gym.plant.rest import RestingCell
from bfc_gym.problem import ageing
from bfc_gym.problem.ageing import RETENTION, Duty, Health, after_cycles
from bfc_gym.problem.conditions import Conditions
from evaluation.running.seeds import random_streams
from evaluation.studies.life.simulation import LifeSettings
from evaluation.studies.life.worker import AgeingCell, LifeRecord

MEAN_CELL = load_scenario("blind-plating").replace(conditions=Conditions())
#: The share of the anode's own pores that the cyclable lithium would fill.
ANODE_PORE_FILLING = 1.6

DAYS = 258
CYCLES = 6204
CHARGE_C_RATE = 0.3
DUTY = Duty(cycle_s=DAYS * 86_400 / CYCLES, discharge_c_rate=1.0)
#: By the cells' mean temperature in °C, the mean lithium loss of that pair after `DAYS`.
MEASURED_LITHIUM_LOSS = {16: 0.1026, 28: 0.0918, 40: 0.1126}


def simulate_test(temperature_c: float, charges: int = 12) -> list[Health]:
    """Return the health at equal intervals of the test, in each of which one charge is simulated."""
    scenario = MEAN_CELL.replace(
        initial_soc=0.7,
        target_soc=0.85,
        ambient_c=temperature_c,
        limits={"max_temperature_c": 60},
    )
    env = BatteryChargeEnv(scenario)
    resting_cell = RestingCell(env.plant.engine.equilibrium)
    history = [Health()]
    for _ in range(charges):
        _, info = env.reset(seed=0, options={"health": history[-1]._asdict()})
        while "outcome" not in info:
            *_, info = env.step(env.to_action(CHARGE_C_RATE))
        wear = wear_of_cycle(env.plant, np.array([0]), resting_cell, DUTY)
        health = after_cycles(history[-1], wear, np.array([CYCLES / charges]))
        history.append(Health(*(value.item() for value in health)))
    return history[1:]


def compare_with_measurements() -> None:
    equilibrium = BatteryChargeEnv(MEAN_CELL).plant.engine.equilibrium
    print("| °C | Lithium, measured | Lithium | Power of time | Anode | Cathode | Capacity |")
    for temperature_c, measured in MEASURED_LITHIUM_LOSS.items():
        history = simulate_test(temperature_c)
        last = history[-1]
        log_time, log_loss = np.log([(each.cycles, each.lithium_loss) for each in history]).T
        power, _ = np.polyfit(log_time, log_loss, deg=1)
        lost = 1 - capacity_retention(last, equilibrium)
        print(
            f"| {temperature_c} | {measured:.1%} | {last.lithium_loss:.1%} | {power:.2f} | "
            f"{last.anode_loss:.1%} | {last.cathode_loss:.1%} | {lost:.1%} |"
        )


def life_of_cccv(c_rate: float, capacity_step: float = 0.02, max_cycles: int = 10_000) -> LifeRecord:
    pickled = pickle.dumps(controllers.make(f"cccv,c_rate={c_rate}"))
    cell = AgeingCell(MEAN_CELL, random_streams(0), pickled, is_reference=False)
    return cell.live(LifeSettings(max_cycles, capacity_step, plating_factor=1.0))


def describe_lives(c_rates: list[float], exact_c_rates: list[float]) -> None:
    print(
        "| C-rate | First charge plates | Anode, first | Anode, last | Cycles | With every cycle | Charges | "
        "CPU-s | Last fade over the slowest |"
    )
    for c_rate in c_rates:
        started_s = time.process_time()
        life = life_of_cccv(c_rate)
        cpu_s = time.process_time() - started_s
        history = life.history
        first_charge = life_of_cccv(c_rate, max_cycles=1).history["plated_lithium"][-1]
        exact = life_of_cccv(c_rate, 0).history["cycles"][-1] if c_rate in exact_c_rates else ""
        fade = -np.diff(history[RETENTION]) / np.diff(history["cycles"])
        first_mv, last_mv = 1e3 * history["min_anode_potential_v"][[0, -1]]
        print(
            f"| {c_rate} | {first_charge:.3%} | {first_mv:.0f} mV | {last_mv:.0f} mV | "
            f"{history['cycles'][-1]} | {exact} | {life.charges_simulated} | {cpu_s:.1f} | "
            f"{fade[-1] / fade.min():.2f} |"
        )


def main() -> None:
    compare_with_measurements()
    print("\nLives of CC-CV")
    describe_lives([0.5, 0.7, 1, 1.5, 2], exact_c_rates=[0.7, 1, 1.5, 2])
    print("\nThe same, if all pores clog as fast as the anode's would")
    with mock.patch.object(ageing, "PORE_FILLING", ANODE_PORE_FILLING):
        describe_lives([0.5, 0.7, 1], exact_c_rates=[1])


if __name__ == "__main__":
    main()
