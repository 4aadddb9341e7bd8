"""A BPX document as plain JSON: its errors, and what the model will assume or leave out.

Nothing here needs PyBaMM, so a cell that is loaded from the cache gets its warnings too.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from bfc_gym.problem.cell_spec import Cell, Document
from bfc_gym.support.errors import InputError

Section = dict[str, Any]

ELECTRODES = ("Negative electrode", "Positive electrode")
BRANCHES = ("lithiation", "delithiation")
REFERENCE = "Reference temperature [K]"

_ENTROPY = "Entropic change coefficient [V.K-1]"
# Patterns for the fields that must be fractions, and for those that must be positive.
_FRACTIONS = "Porosity|Transport efficiency|M(in|ax)imum stoichiometry"
_POSITIVE = (
    r"(Thickness|Particle radius|Electrode area|External surface area|Volume|Density|Specific heat capacity"
    r"|Maximum concentration|Surface area per unit volume|Reaction rate constant|Diffusivity|Conductivity"
    r"|Reference temperature) \[.*|Number of electrode pairs.*|Porosity|Transport efficiency"
)
# A charger's voltage limit may be this far above the open-circuit voltage of the full cell.
_OVERPOTENTIAL_V = 0.15
_MOST_LISTED = 8


def load_content(document: Document) -> Section:
    """Parse a document, drop its null fields, and turn a blend of one material into a plain electrode."""
    content = json.loads(
        document.text, object_hook=lambda found: {k: v for k, v in found.items() if v is not None}
    )
    if not isinstance(content, dict):
        raise InputError("it is not a BPX file, which is a JSON object with a Header. Check the path.")
    content.pop("Validation", None)
    if "State" in content and str(content["Header"]["BPX"]).startswith("0"):
        raise InputError("State is a section of BPX 1. Move it into a file of that version, or remove it.")
    state = content.get("State", {})
    losses = state.pop("Degradation", {}).values()
    if any(any(loss.values()) if isinstance(loss, dict) else loss for loss in losses):
        raise InputError(
            "its State / Degradation section cannot be simulated. Remove it, and age the cell with "
            "conditions.capacity_factor and conditions.resistance_factor."
        )
    for side in ELECTRODES:
        state.get("Initial conditions", {}).pop(f"Initial hysteresis state: {side}", None)
        electrode = content["Parameterisation"][side]
        blend = electrode.get("Particle", {})
        if len(blend) > 2:
            raise InputError(
                f"{side} / Particle has {len(blend)} materials, and PyBaMM takes two. Merge some."
            )
        if len(blend) == 1 and not electrode.keys() & next(iter(blend.values())).keys():
            electrode.update(*electrode.pop("Particle").values())
    return content


def materials_in(content: Section) -> Iterator[tuple[str, str, Section]]:
    """Yield each active material's place in the file, the prefix of its names in PyBaMM, and its fields."""
    for side in ELECTRODES:
        electrode = content["Parameterisation"][side]
        if "Particle" not in electrode:
            yield side, side, electrode
        for phase, (name, fields) in zip(
            ("Primary", "Secondary"), electrode.get("Particle", {}).items(), strict=False
        ):
            yield f"{side} / Particle / {name}", f"{phase}: {side}", fields


def reference_temperature_k(content: Section) -> float:
    """Return the file's reference temperature, or else its ambient, at which it was most likely measured."""
    cell = {**content.get("State", {}).get("Thermal environment", {}), **content["Parameterisation"]["Cell"]}
    return float(cell.get(REFERENCE, cell.get("Ambient temperature [K]", 298.15)))


def branches_of(content: Section, name: str, fields: Section) -> list[str]:
    """Return the hysteresis branches that a material's OCP has, in BPX 1's fields or as User-defined ones."""
    user_defined = content["Parameterisation"].get("User-defined", {})
    return [
        way for way in BRANCHES if f"OCP ({way}) [V]" in fields or f"{name} {way} OCP [V]" in user_defined
    ]


def is_placeholder(ocp: Any) -> bool:
    """Return whether an OCP is constant. A file with hysteresis may fill the required plain OCP that way."""
    return len(set(ocp["y"])) == 1 if isinstance(ocp, dict) else "x" not in str(ocp).replace("exp", "")


def check_values(content: Section) -> None:
    """Refuse a value that the schema allows but no cell can have. PyBaMM would fail without naming it."""
    sections = dict(content["Parameterisation"])
    user_defined = sections.pop("User-defined", {})
    for place, name, fields in materials_in(content):
        sections[place] = fields
        if float(fields["Minimum stoichiometry"]) >= float(fields["Maximum stoichiometry"]):
            raise InputError(f"{place} / 'Minimum stoichiometry' is not below the maximum. Swap them.")
        branches = branches_of(content, name, fields)
        elsewhere = [key for key in user_defined if "OCP" in key and name.split()[-2].lower() in key.lower()]
        if is_placeholder(fields["OCP [V]"]) and len(branches) < 2 and (branches or elsewhere):
            raise InputError(
                f"{place} / 'OCP [V]' is a constant in place of a curve with hysteresis, and the "
                "file lacks its two branches. Put their mean there."
            )
    for place, fields in sections.items():
        for name, value in fields.items():
            fault = _fault(name, value)
            if fault:
                raise InputError(f"{place} / {name!r} {fault}.")


def _fault(name: str, value: Any) -> str | None:
    """Return what is wrong with one field, if anything."""
    is_table = isinstance(value, dict) and name != "Particle"
    if is_table and (len(value["x"]) < 2 or len(set(value["x"])) < len(value["x"])):
        return "needs two or more points, each with its own x. Mend the table"
    if is_table and re.fullmatch(_POSITIVE, name) and min(map(float, value["y"])) < 0:
        return "has a negative value. Mend the table"
    if not isinstance(value, int | float):
        return None
    if re.fullmatch(_POSITIVE, name) and value <= 0:
        return f"is {value:g}. Give a positive number"
    if re.fullmatch(_FRACTIONS, name) and (not 0 <= value <= 1 or (name, value) == ("Porosity", 1)):
        return f"is {value:g}. Give a fraction between 0 and 1"
    return None


def cautions(cell: Cell, max_voltage_v: float, full_v: float) -> list[str]:
    """Return the warnings about a cell's source and voltage limit. The full cell rests at `full_v`."""
    found = []
    rated = "is full at"
    slack_v = _OVERPOTENTIAL_V
    if isinstance(cell.source, Document) and cell.source.kind == "BPX":
        content = load_content(cell.source)
        found = list(_assumptions(content, cell))
        full_v = float(content["Parameterisation"]["Cell"]["Upper voltage cut-off [V]"])
        rated = "has an 'Upper voltage cut-off [V]' of"
        slack_v = 1e-6
    if max_voltage_v > full_v + slack_v:
        found.append(
            f"it {rated} {round(full_v, 2):g} V, but limits.max_voltage_v is {max_voltage_v:g} V, so a "
            "charge that harms the cell can count as safe. Lower that limit."
        )
    return [f"{cell.source}: {caution}" for caution in found]


def _assumptions(content: Section, cell: Cell) -> Iterator[str]:
    """Yield a sentence for each thing that the model assumes, or ignores, in a BPX file."""
    sections = content["Parameterisation"]
    user_defined = set(sections.get("User-defined", {})) - {"description", "Thermal conductivity [W.m-1.K-1]"}
    given = {name.lower() for name in (*user_defined, *dict(cell.parameters))}
    if REFERENCE not in sections["Cell"]:
        yield f"it has no Cell / {REFERENCE!r}, so {reference_temperature_k(content):g} K is taken."
    start = {**content.get("State", {}).get("Initial conditions", {}), **sections.get("Electrolyte", {})}
    has_concentration = any(re.match("Initial (electrolyte )?concentration", key) for key in start)
    if cell.model != "SPM" and not has_concentration:
        yield "it has no 'Initial electrolyte concentration [mol.m-3]', so 1000 is taken."
    for place, name, fields in materials_in(content):
        if _ENTROPY not in fields and f"{name} OCP entropic change [V.K-1]".lower() not in given:
            instead = (
                f"that of {cell.fill_from} is taken, if any" if cell.fill_from else "its reversible heat is 0"
            )
            yield f"it has no {place} / {_ENTROPY!r}, so {instead}."
        user_defined -= {f"{name} {way} OCP [V]" for way in BRANCHES}
        if branches_of(content, name, fields):
            used = (
                "the mean of its two branches" if is_placeholder(fields["OCP [V]"]) else "its plain 'OCP [V]'"
            )
            yield f"hysteresis is not simulated. {place} follows {used}."
        elif fields["OCP [V]"] == 0:
            yield f"{place} / 'OCP [V]' is 0. If that is a placeholder, put the curve there."
    if user_defined:
        listed = ", ".join(map(repr, sorted(user_defined)[:_MOST_LISTED]))
        if len(user_defined) > _MOST_LISTED:
            listed += ", ..."
        yield f"User-defined / {listed}: each counts only if PyBaMM reads a parameter of that name."
