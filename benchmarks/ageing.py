"""The ageing laws against six measured LG M50T cells.

    python benchmarks/ageing.py

The cells are those of experiment 2,2 of Kirkaldy et al. (2024), doi:10.5281/zenodo.10637534.
"""

import numpy as np

from bfc_gym import load_scenario
from bfc_gym.env import BatteryChargeEnv
from bfc_gym.plant.health import capacity_retention, wear_of_cycle
from bfc_gym.plant.rest import RestingCell
from bfc_gym.problem.ageing import Duty, Health, after_cycles
from bfc_gym.problem.conditions import Conditions

DAYS = 258
CYCLES = 6204
CHARGE_C_RATE = 0.3
DUTY = Duty(cycle_s=DAYS * 86_400 / CYCLES, discharge_c_rate=1.0)
#: By the cells' mean temperature in °C, the mean lithium loss of that pair after `DAYS`.
MEASURED_LITHIUM_LOSS = {16: 0.1026, 28: 0.0918, 40: 0.1126}


def simulate(temperature_c: float, charges: int = 12) -> list[Health]:
    """Return the health at equal intervals of the test, in each of which one charge is simulated."""
    scenario = load_scenario("blind-plating").replace(
        initial_soc=0.7,
        target_soc=0.85,
        ambient_c=temperature_c,
        conditions=Conditions(),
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


def main() -> None:
    equilibrium = BatteryChargeEnv("blind-plating").plant.engine.equilibrium
    print(
        "| °C | Lithium, measured | Lithium | Of that, plated | Power of time | Anode | Cathode | Capacity |"
    )
    for temperature_c, measured in MEASURED_LITHIUM_LOSS.items():
        history = simulate(temperature_c)
        last = history[-1]
        log_time, log_loss = np.log([(each.cycles, each.lithium_loss) for each in history]).T
        power, _ = np.polyfit(log_time, log_loss, deg=1)
        lost = 1 - capacity_retention(last, equilibrium)
        print(
            f"| {temperature_c} | {measured:.1%} | {last.lithium_loss:.1%} | {last.plated_lithium:.2%} | "
            f"{power:.2f} | {last.anode_loss:.1%} | {last.cathode_loss:.1%} | {lost:.1%} |"
        )


if __name__ == "__main__":
    main()
