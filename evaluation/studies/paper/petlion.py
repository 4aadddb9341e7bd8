"""Our cell against the example notebooks of PETLION.jl (Berliner et al., 2021), which simulates the same one.

Nothing was fitted to these figures. PETLION has no series resistance and a constant electrolyte diffusivity,
so both are set here as it has them. Its particles are Fickian, and ours stay quadratic.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from bfc_gym.plant.plant import Plant
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.signals import Output
from evaluation.studies.paper.claims import Claim, Verdict

_CELL = {"contact_resistance_ohm": 0.0, "parameters": {"Electrolyte diffusivity [m2.s-1]": 7.5e-10}}
# So much cooling holds the cell within a millikelvin of the ambient.
_ISOTHERMAL = {"heat_transfer_w_m2k": 1e4}
_AMBIENT_C, _STEP_S = 25.0, 2.0
_CHARGE_C_RATE, _HOLD_V, _LONGEST_CHARGE_S = 2.0, 4.1, 7200
_THERMAL_C_RATE, _THERMAL_S = 4.0, 357.56


@dataclass(frozen=True)
class Figures:
    hold_starts_s: float
    full_s: float
    discharged_v: float
    thermal_v: float
    thermal_rise_k: float


PUBLISHED = Figures(1388.68, 2440.61, 2.9357, 4.0312, 40 - _AMBIENT_C)
_TOLERANCE, _TOLERANCE_V = 0.03, 0.02


def measure() -> Figures:
    discharged = _after_constant_current(-1.0, 3600, initial_soc=1.0, **_ISOTHERMAL)
    heated = _after_constant_current(_THERMAL_C_RATE, _THERMAL_S, initial_soc=0.0)
    return Figures(
        *_cccv_times_s(),
        discharged_v=discharged[Output.VOLTAGE_V],
        thermal_v=heated[Output.VOLTAGE_V],
        thermal_rise_k=heated[Output.TEMPERATURE_C] - _AMBIENT_C,
    )


def _plant(initial_soc: float, step_s: float, **cell: Any) -> Plant:
    """The bare plant, because the environment neither discharges from full nor holds a voltage."""
    plant = Plant(Scenario(ambient_c=_AMBIENT_C, step_s=step_s).replace(cell=_CELL | cell), "fast", 1)
    plant.reset(0, np.random.default_rng(0), initial_soc)
    return plant


def _step(plant: Plant, c_rate: float) -> None:
    if plant.step(np.array([c_rate])).any() or plant.time_s[0] > _LONGEST_CHARGE_S:
        raise RuntimeError(f"the cell could not be simulated past {plant.time_s[0]:g} s")


def _after_constant_current(c_rate: float, duration_s: float, initial_soc: float, **cell: Any) -> np.ndarray:
    steps = round(duration_s / _STEP_S)
    plant = _plant(initial_soc, duration_s / steps, **cell)
    for _ in range(steps):
        _step(plant, c_rate)
    return plant.outputs[0]


def _cccv_times_s() -> tuple[float, float]:
    """When the voltage limit is met, and when the cell is full, each to within a step."""
    plant, hold_starts_s = _plant(0.0, _STEP_S, **_ISOTHERMAL), 0.0

    def excess_v(c_rate: float) -> float:
        return plant.preview(c_rate).outputs[0, Output.VOLTAGE_V] - _HOLD_V

    while plant.outputs[0, Output.SOC] < 1:
        if excess_v(_CHARGE_C_RATE) <= 0:
            _step(plant, _CHARGE_C_RATE)
            hold_starts_s = plant.time_s[0]
        else:
            _step(plant, brentq(excess_v, 0, _CHARGE_C_RATE, xtol=1e-5))
    return hold_starts_s, plant.time_s[0]


def claims(ours: Figures) -> list[Claim]:
    thermal = f"after {_THERMAL_S} s at {_THERMAL_C_RATE:g}C"
    return [
        _relative(
            f"2C from empty reaches {_HOLD_V} V", PUBLISHED.hold_starts_s, ours.hold_starts_s, "s", ".0f"
        ),
        _relative("Held there, it reaches SOC 1", PUBLISHED.full_s, ours.full_s, "s", ".0f"),
        _voltage("Voltage after an hour's discharge at 1C", PUBLISHED.discharged_v, ours.discharged_v),
        _voltage(f"Voltage {thermal}", PUBLISHED.thermal_v, ours.thermal_v),
        _relative(f"Temperature rise {thermal}", PUBLISHED.thermal_rise_k, ours.thermal_rise_k, "K", ".1f"),
    ]


def _relative(subject: str, published: float, ours: float, unit: str, form: str) -> Claim:
    deviation = ours / published - 1
    return Claim(
        subject,
        f"{published:g} {unit}",
        f"{ours:{form}} {unit} ({100 * deviation:+.1f} %)",
        f"within {100 * _TOLERANCE:g} %",
        Verdict.REPRODUCED.provided(abs(deviation) <= _TOLERANCE),
    )


def _voltage(subject: str, published_v: float, ours_v: float) -> Claim:
    return Claim(
        subject,
        f"{published_v} V",
        f"{ours_v:.4f} V ({1e3 * (ours_v - published_v):+.1f} mV)",
        f"within {1e3 * _TOLERANCE_V:g} mV",
        Verdict.REPRODUCED.provided(abs(ours_v - published_v) <= _TOLERANCE_V),
    )
