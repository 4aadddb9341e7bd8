"""A controller that is written in C, and is called through `ctypes`.

In this folder, build it and score it:

    cc -O2 -shared -fPIC charger.c -o charger.so -lm
    bfc bench -c charger.py,path=charger.so -c cc-ct-cv

The library is named in an option, so the harness notices a new build, and sends it to a cluster's workers.
"""

import ctypes
from pathlib import Path

from bfc_gym import Measurement, Task
from controllers import Controller


class ChargerState(ctypes.Structure):
    """The struct `Charger` of `charger.c`, with its fields in the same order."""

    _fields_ = (
        ("max_c_rate", ctypes.c_double),
        ("max_slew_c_rate", ctypes.c_double),
        ("max_voltage_v", ctypes.c_double),
        ("max_temperature_c", ctypes.c_double),
        ("voltage_loop_c_rate", ctypes.c_double),
        ("temperature_loop_c_rate", ctypes.c_double),
    )


class CCharger(Controller):
    def __init__(self, path: str, margin_k: float = 0.3) -> None:
        self.path = Path(path).resolve(strict=True)
        self.margin_k = margin_k

    def reset(self, task: Task, seed: int) -> None:
        # The library is loaded here, because the harness copies a controller, and cannot copy a library.
        self.step = ctypes.CDLL(str(self.path)).charger_step
        self.step.argtypes = [ctypes.POINTER(ChargerState), ctypes.c_double, ctypes.c_double, ctypes.c_double]
        self.step.restype = ctypes.c_double
        self.state = ChargerState(
            max_c_rate=task.limits.max_c_rate,
            max_slew_c_rate=task.limits.max_slew_c_rate,
            max_voltage_v=task.limits.max_voltage_v,
            max_temperature_c=task.limits.max_temperature_c - self.margin_k,
        )

    def act(self, measurement: Measurement) -> float:
        c_rate = self.step(self.state, measurement.voltage_v, measurement.temperature_c, measurement.c_rate)
        self.diagnostics = {
            "voltage_loop_c_rate": self.state.voltage_loop_c_rate,
            "temperature_loop_c_rate": self.state.temperature_loop_c_rate,
        }
        return c_rate
