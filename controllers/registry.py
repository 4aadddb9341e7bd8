"""The built-in controllers by name. Their modules are imported only when one is made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from bfc_gym.data.dataset import PAPER_COLUMNS


@dataclass(frozen=True)
class BuiltIn:
    """A name that `controllers.make` knows."""

    #: The class, as `module:name`.
    target: str
    #: The line that `bfc list` shows.
    summary: str
    #: Options that differ from the class's defaults.
    preset: Mapping[str, Any] = field(default_factory=dict)
    #: Whether `bfc bench` runs it when no controller is named.
    default: bool = True
    #: Whether it does so on a scenario like those of `challenge` and `field`: one whose reference is the
    #: optimum, or which has a lab of its own.
    for_challenge: bool = False


_CCCV = "controllers.feedback.cccv:CCCV"
_DEEPC = "controllers.predictive.deepc:DeePC"
_ARX_MPC = "controllers.predictive.arx:ArxMPC"

_GP_MPC = "controllers.predictive.gp.controller:GpMpc"
_NO_MARGINS = {"voltage_margin_v": 0.0, "temperature_margin_k": 0.0, "soc_overshoot": 0.0}
#: The paper's problem, literally: its size, its weights and all five of its constraints.
PAPER_DEEPC: Mapping[str, Any] = {
    "columns": PAPER_COLUMNS,
    "lambda_g": 1e5,
    "lambda_projection": 0.0,
    "lambda_voltage": 1e3,
    "lambda_soc": 1e3,
    "lambda_temperature": 1e6,
    "advisory_limits": True,
    **_NO_MARGINS,
}

#: The present name of each controller that has been renamed. Both names work.
ALIASES: Mapping[str, str] = {"kernel-deepc": "gp-mpc"}

BUILT_IN: Mapping[str, BuiltIn] = {
    "cccv": BuiltIn(_CCCV, "CC-CV at any C-rate and voltage; by default, at the limits"),
    "cccv-1.2c": BuiltIn(_CCCV, "The paper's CC-CV at 1.2C and 4.15 V", {"c_rate": 1.2, "voltage_v": 4.15}),
    "cccv-1.5c": BuiltIn(_CCCV, "The paper's CC-CV at 1.5C and 4.15 V", {"c_rate": 1.5, "voltage_v": 4.15}),
    "cccv-2c": BuiltIn(_CCCV, "The paper's CC-CV at 2C and 4.15 V", {"c_rate": 2.0, "voltage_v": 4.15}),
    "cc-ct-cv": BuiltIn(
        "controllers.feedback.cc_ct_cv:CcCtCv", "Constant current, temperature and voltage, by feedback"
    ),
    "mcc": BuiltIn(
        "controllers.feedback.mcc:MCC", "Multi-stage constant current, given or derived from the data"
    ),
    "protocol": BuiltIn(
        "controllers.feedback.protocol.controller:TunedProtocol",
        "Fixed ceilings and a thermostat, tuned in the lab",
        default=False,
        for_challenge=True,
    ),
    "arx-mpc": BuiltIn(_ARX_MPC, "MPC on an ARX model, with the cost and margins of deepc"),
    "arx-mpc-paper": BuiltIn(_ARX_MPC, "The same with no margins, as in the paper", _NO_MARGINS),
    "spc": BuiltIn("controllers.predictive.spc:SPC", "Subspace predictive control"),
    "deepc": BuiltIn(_DEEPC, "Regularised DeePC, with weights and margins that work"),
    "deepc-paper": BuiltIn(_DEEPC, "DeePC with the paper's own weights, and no margins", PAPER_DEEPC),
    "pca-deepc": BuiltIn(
        "controllers.predictive.pca:PcaDeePC", "DeePC on its principal components", {"dense_steps": 10}
    ),
    "adaptive-deepc": BuiltIn(
        "controllers.predictive.adaptive.controller:AdaptiveDeePC",
        "A reference governor on a DeePC predictor that follows the operating point",
    ),
    "gp-mpc": BuiltIn(
        _GP_MPC,
        "Predictive control on a Gaussian process, which infers a hidden anode potential",
        default=False,
        for_challenge=True,
    ),
    "kernel-deepc": BuiltIn(_GP_MPC, "Another name for gp-mpc", default=False),
    "nmpc": BuiltIn(
        "controllers.predictive.nmpc.controller:Nmpc",
        "Nonlinear MPC on the nominal SPMe, with a full-information estimator",
        default=False,
        for_challenge=True,
    ),
    "rl": BuiltIn(
        "controllers.rl.controller:RL", "A policy from bfc train; by default, PPO trained on paper"
    ),
    "safe-rl": BuiltIn(
        "controllers.rl.safe.controller:SafeRL",
        "PPO-Lagrangian with a memory, trained for each task of challenge and field",
        default=False,
        for_challenge=True,
    ),
    "map": BuiltIn(
        "controllers.feedback.charge_map.controller:MapController",
        "A table of current by SOC and temperature: map,path=FILE.csv",
        default=False,
    ),
    "fitted": BuiltIn(
        "controllers.plugins.fitted:Fitted", "A controller from bfc fit: fitted,path=FILE", default=False
    ),
    "optimum": BuiltIn(
        "controllers.reference.optimum:Optimum",
        "The best whole plan on the true plant: the challenge's reference",
        default=False,
        for_challenge=True,
    ),
    "oracle": BuiltIn(
        "controllers.reference.oracle:Oracle", "Looks ahead on the true plant: the unranked reference"
    ),
}
