"""Two states that add up what a charge does to the anode. They do not act back on the cell.

One is the lithium that is lost to plating, and the other is the exposure that drives the SEI's growth over a
life. `docs/life.md` has the laws and their sources.
"""

from bfc_gym.cell.quiet import pybamm
from bfc_gym.problem.ageing import sei_growth_rate

PLATING_LOSS = "Lithium lost to plating [A.h]"
SEI_EXPOSURE = "Exposure of the anode to SEI growth [s]"

# That of PyBaMM's OKane2022 in an electrolyte of 1 mol/l, for each square metre of the particles' surface.
_PLATING_EXCHANGE_CURRENT_A_M2 = 0.0965
# The transfer coefficient of the deposition. That of the stripping is the rest of 1.
_PLATING_TRANSFER = 0.7
# McShane et al. (2020) could strip 65 % of the plated lithium again.
_IRREVERSIBLE_SHARE = 0.35
# On this scale the states never decide a solver's step, so the cell's dynamics do not depend on them.
_UNCONTROLLED_SCALE = 1e100


def add_side_reactions(model: pybamm.BaseModel) -> None:
    """Add the states `PLATING_LOSS` and `SEI_EXPOSURE` to a built model."""
    param = model.param
    variables = model.variables
    potential_v = variables["Negative electrode surface potential difference [V]"]
    temperature_k = variables["Volume-averaged cell temperature [K]"]

    # Butler-Volmer kinetics, which are cut off above 0 V.
    driving = pybamm.maximum(-potential_v, 0) * (param.F / (param.R * temperature_k))
    net = pybamm.exp(_PLATING_TRANSFER * driving) - pybamm.exp((_PLATING_TRANSFER - 1) * driving)
    phases = [""] if model.options.negative["particle phases"] == "1" else ["primary ", "secondary "]
    area_m2_m3 = sum(
        variables[f"X-averaged negative electrode {phase}surface area to volume ratio [m-1]"]
        for phase in phases
    )
    surface_m2 = area_m2_m3 * param.n.L * param.A_cc
    plating_a = pybamm.yz_average(_PLATING_EXCHANGE_CURRENT_A_M2 * surface_m2 * pybamm.x_average(net))
    # Plating does not relieve the anode here, so far below 0 V the law alone would exceed the current.
    plating_a = pybamm.minimum(plating_a, pybamm.maximum(-variables["Current [A]"], 0))

    mean_potential_v = pybamm.yz_average(pybamm.x_average(potential_v))
    rates = {
        PLATING_LOSS: _IRREVERSIBLE_SHARE * plating_a / 3600,
        SEI_EXPOSURE: sei_growth_rate(mean_potential_v, temperature_k),
    }
    for name, rate in rates.items():
        state = pybamm.Variable(name, scale=_UNCONTROLLED_SCALE)
        model.rhs[state] = rate
        model.initial_conditions[state] = pybamm.Scalar(0)
        variables[name] = state
