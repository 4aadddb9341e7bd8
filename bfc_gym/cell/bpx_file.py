"""PyBaMM parameters from a BPX document, of version 0.x or 1.x."""

import json
import math
from typing import Any

import pydantic

from bfc_gym.cell.expression import Expression, parse_expression
from bfc_gym.problem.cell_spec import Document, Model
from bfc_gym.support.errors import InputError

# PyBaMM's SPM asks for these and does not use them; an SPM file leaves them out.
_UNUSED_BY_SPM = {"Porosity": 0.3, "Transport efficiency": 0.2}
_UNUSED_ELECTROLYTE = {
    "Cation transference number": 0.3,
    "Conductivity [S.m-1]": 1,
    "Diffusivity [m2.s-1]": 1,
}
# BPX may leave these out, and PyBaMM's reader may not. They are lent to it, so that a scenario can give them.
_OPTIONAL_SIZES = {
    "External surface area [m2]": "Cell cooling surface area [m2]",
    "Volume [m3]": "Cell volume [m3]",
}
# No real table starts here, so a table that does stands for one of our expressions.
_STAND_IN_X = -1e300


def bpx_parameters(document: Document, model: Model) -> dict[str, Any]:
    try:
        import bpx
    except ImportError:
        raise InputError("BPX files need the bpx extra: run `pip install '.[bpx]'` in a clone.") from None
    from pybamm.parameters.bpx import bpx_to_param_dict

    try:
        content = json.loads(document.text)
        if not isinstance(content, dict):
            raise InputError("it is not a BPX file, which is a JSON object with a Header. Check the path.")
        content.pop("Validation", None)
        if "Electrolyte" not in content["Parameterisation"]:
            _complete_spm_file(content, model)
        cell = content["Parameterisation"]["Cell"]
        absent = [name for name in _OPTIONAL_SIZES if cell.get(name) is None]
        cell.update(dict.fromkeys(absent, 1.0))
        expressions: list[Expression] = []
        _take_out_expressions(content["Parameterisation"], expressions)
        parsed = bpx.parse_bpx_obj(content)
        _put_back_expressions(parsed.parameterisation, expressions)
        _refuse_degradation(parsed.state)
        values = bpx_to_param_dict(parsed)
        for name in absent:
            del values[name], values[_OPTIONAL_SIZES[name]]
        return values
    except InputError as error:
        raise InputError(f"{document}: {error}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{document} is not valid JSON, as a BPX file must be: {error}.") from None
    except pydantic.ValidationError as error:
        faults = [f"{' / '.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()[:4]]
        raise InputError(f"{document} breaks the BPX schema. Mend {'; '.join(faults)}.") from None
    except KeyError as error:
        raise InputError(f"{document} is not a whole BPX file: it lacks {error}. Add that.") from None
    except (TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError) as error:
        raise InputError(f"{document} cannot be read as a BPX file: {error}.") from None


def _complete_spm_file(content: dict[str, Any], model: Model) -> None:
    if model != "SPM":
        raise InputError(
            f'it has no electrolyte or separator parameters, which the {model} needs. Set cell.model = "SPM".'
        )
    sections = content["Parameterisation"]
    content["Header"]["Model"] = "DFN"
    sections["Separator"] = {"Thickness [m]": 20e-6, **_UNUSED_BY_SPM}
    sections["Electrolyte"] = dict(_UNUSED_ELECTROLYTE)
    for side in ("Negative electrode", "Positive electrode"):
        sections[side].update({"Conductivity [S.m-1]": 100, **_UNUSED_BY_SPM})


def _refuse_degradation(state: Any) -> None:
    """PyBaMM's reader passes over this section, so the cell would run as new."""
    for _, loss in getattr(state, "degradation", None) or ():
        if any(loss.values()) if isinstance(loss, dict) else loss:
            raise InputError(
                "its State / Degradation section cannot be simulated. Remove it, and age the cell with "
                "conditions.capacity_factor and conditions.resistance_factor."
            )


def _take_out_expressions(section: dict[str, Any], expressions: list[Expression]) -> None:
    """Leave no text behind for the bpx package to run: each becomes a number, or a stand-in table."""
    for name, value in list(section.items()):
        if isinstance(value, dict):
            _take_out_expressions(value, expressions)
        elif isinstance(value, str) and name == "description":
            del section[name]
        elif isinstance(value, str):
            try:
                section[name] = float(value)
            except ValueError:
                section[name] = {"x": [_STAND_IN_X, 0.0], "y": [len(expressions), 0.0]}
                expressions.append(parse_expression(value, name))
        if not all(map(math.isfinite, _floats_in(section.get(name)))):
            raise InputError(f"{name!r} holds NaN or infinity. Give finite numbers.")


def _floats_in(value: Any) -> list[float]:
    return [each for each in (value if isinstance(value, list) else [value]) if isinstance(each, float)]


def _put_back_expressions(section: Any, expressions: list[Expression]) -> None:
    if isinstance(section, pydantic.BaseModel):
        _put_back_expressions(section.__pydantic_extra__, expressions)
        section = section.__dict__
    if isinstance(section, dict):
        for name, value in section.items():
            if getattr(value, "x", None) == [_STAND_IN_X, 0.0]:
                section[name] = expressions[int(value.y[0])]
            else:
                _put_back_expressions(value, expressions)
