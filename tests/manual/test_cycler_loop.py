"""The example loop leaves no current flowing, however it ends."""

import math
import runpy
from pathlib import Path

import pytest

from controllers import Fitted

ROOT = Path(__file__).parents[2]
charge = runpy.run_path(str(ROOT / "examples/cycler_loop.py"))["charge"]


class Cycler:
    """Reads a resting cell three times, and then `fault`."""

    def __init__(self, fault):
        self.readings, self.currents_a = [(3.47, 25.0)] * 3 + [fault], []

    def set_current(self, current_a):
        self.currents_a.append(current_a)

    def wait_until(self, time_s):
        pass

    def read(self):
        return self.readings.pop(0)


@pytest.mark.parametrize(
    "fault", [(3.8, 25), (0, 25), (3.5, 42), (3.5, -40), (math.nan, 25), (3.5, math.nan)]
)
def test_a_reading_past_a_limit_or_missing_stops_the_current(fault):
    cycler = Cycler(fault)
    with pytest.raises(RuntimeError, match="Stopped at 30 s"):
        charge(cycler, Fitted(ROOT / "tests/stored/controller.npz"), 0.1)
    assert cycler.currents_a[0] > 0 == cycler.currents_a[-1]
