"""PyBaMM parameters from a BPX document, of version 0.x or 1.x."""

import json
from typing import Any

import pydantic

from bfc_gym.cell.expression import Expression, parse_expression
from bfc_gym.cell.spec import Document, Model
from bfc_gym.errors import InputError

# PyBaMM's SPM asks for these and does not use them; an SPM file leaves them out.
_UNUSED_BY_SPM = {"Porosity": 0.3, "Transport efficiency": 0.2}
_UNUSED_ELECTROLYTE = {
    "Cation transference number": 0.3,
    "Conductivity [S.m-1]": 1,
    "Diffusivity [m2.s-1]": 1,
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
        content.pop("Validation", None)
        if "Electrolyte" not in content["Parameterisation"]:
            _complete_spm_file(content, model)
        expressions: list[Expression] = []
        _take_out_expressions(content["Parameterisation"], expressions)
        parsed = bpx.parse_bpx_obj(content)
        _put_back_expressions(parsed.parameterisation, expressions)
        return bpx_to_param_dict(parsed)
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
