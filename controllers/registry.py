"""The built-in controllers by name. Their modules are imported only when one is made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class BuiltIn:
    target: str
    summary: str
    preset: Mapping[str, Any] = field(default_factory=dict)


_CCCV = "controllers.cccv:CCCV"
_DEEPC = "controllers.deepc.controller:DeePC"
_ARX_MPC = "controllers.arx:ArxMPC"

BUILT_IN: Mapping[str, BuiltIn] = {
    "cccv": BuiltIn(_CCCV, "CC-CV at any C-rate and voltage; by default, at the limits"),
    "cccv-1.2c": BuiltIn(_CCCV, "The paper's CC-CV at 1.2C and 4.15 V", {"c_rate": 1.2, "voltage_v": 4.15}),
    "cccv-1.5c": BuiltIn(_CCCV, "The paper's CC-CV at 1.5C and 4.15 V", {"c_rate": 1.5, "voltage_v": 4.15}),
    "cccv-2c": BuiltIn(_CCCV, "The paper's CC-CV at 2C and 4.15 V", {"c_rate": 2.0, "voltage_v": 4.15}),
    "oracle": BuiltIn("controllers.oracle:Oracle", "Looks ahead on the true plant: the unranked reference"),
}
