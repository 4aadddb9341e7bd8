from .data.dataset import Dataset, Run
from .data.excitation import collect_data
from .data.lab import Lab
from .data.logs import read_log
from .learning.sb3 import to_sb3
from .plant.export import to_pybamm
from .problem.actions import Action
from .problem.limits import Limits
from .problem.scenario import Scenario
from .problem.scenario_files import SUITES, load_scenario
from .problem.task import Measurement, Task
from .support.errors import InputError

__all__ = [
    "SUITES",
    "Action",
    "Dataset",
    "InputError",
    "Lab",
    "Limits",
    "Measurement",
    "Run",
    "Scenario",
    "Task",
    "collect_data",
    "load_scenario",
    "read_log",
    "to_pybamm",
    "to_sb3",
]
