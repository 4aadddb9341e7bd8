"""A controller of your own, set beside CC-CV.

Run this file, or: bfc bench --controller examples/my_controller.py:Headroom --controller cccv-1.2c
"""

import evaluation
from bfc_gym import Measurement, Task
from controllers import Controller


class Headroom(Controller):
    """Changes the current in proportion to the distance from the nearest limit."""

    def __init__(self, margin_k: float = 0.3) -> None:
        self.margin_k = margin_k

    def reset(self, task: Task, seed: int) -> None:
        self.limits = task.limits

    def act(self, measurement: Measurement) -> float:
        headroom_v = self.limits.max_voltage_v - 0.005 - measurement.voltage_v
        headroom_k = self.limits.max_temperature_c - self.margin_k - measurement.temperature_c
        wanted = min(measurement.c_rate + 4 * headroom_v, 1.0 + headroom_k)
        return self.limits.reachable(wanted, measurement.c_rate)


if __name__ == "__main__":
    results = evaluation.run_benchmark([Headroom, "cccv-1.2c"], "paper", seeds=0)
    columns = ["rank", "controller", "success_share", "charge_time_s", "time_ratio"]
    print(results.leaderboard()[columns].to_string(index=False))
