"""Building the controller that a name stands for."""

import importlib
import inspect
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from bfc_gym.support.errors import InputError, match_name, unknown_name
from controllers.base import Controller
from controllers.plugins import user_modules
from controllers.plugins.spec import ControllerSpec, parse_spec
from controllers.registry import BUILT_IN
from controllers.toolkit.adapters import as_controller
from controllers.toolkit.arguments import convert_options, missing_arguments

# The modules between a caller and a controller's own code. An error is not attributed to these.
_HARNESS_MODULES = (
    "contextlib",
    "importlib",
    "evaluation.",
    "controllers.toolkit.adapters",
    "controllers.toolkit.episode",
    "controllers.toolkit.policies.",
    "controllers.plugins.",
    "controllers.safety_filter",
)


def make(name: str) -> Controller:
    """Build a controller from its name.

    Args:
        name: A built-in controller (`deepc`), a class or function in a file (`my.py:Mine`) or in a module
            (`package.module:Mine`), an entry point of the group `bfc_gym.controllers`, a file from
            `bfc fit`, a charge map `map.csv`, or a stable-baselines3 `agent.zip`. Options follow after
            commas, as in `cccv,c_rate=1.5`. Every controller takes the option `safety_filter=true`.

    Returns:
        A new controller, which has not been fitted or reset.

    Raises:
        InputError: If the name or an option is invalid, or the controller's import or constructor fails.
    """
    if not isinstance(name, str):
        raise InputError(f"A controller's name is text, such as 'deepc', not a {type(name).__name__}.")
    spec = parse_spec(name)
    with load_errors_as_input_errors(name):
        factory, arguments = find(spec)
        controller = build(factory, arguments)
        return behind_filter(controller) if spec.safety_filter else controller


def find(spec: ControllerSpec) -> tuple[Any, dict[str, Any]]:
    """Import the class, function or object that `spec` names, and convert the options for it."""
    if spec.kind == "built-in":
        built_in = BUILT_IN[match_name("controller", spec.target, BUILT_IN)]
        module_name, _, attribute = built_in.target.partition(":")
        factory = _member(importlib.import_module(module_name), attribute)
        arguments = {**built_in.preset, **convert_options(factory, spec.options)}
        _require_options(missing_arguments(factory, arguments))
        return factory, arguments
    load = user_modules.import_file if spec.kind == "file" else user_modules.import_module
    factory = _member(load(spec.target), spec.attribute)
    if spec.options and not (inspect.isclass(factory) or inspect.isroutine(factory)):
        raise InputError("It is an object, which takes no options. Name its class, or leave them out.")
    return factory, convert_options(factory, spec.options)


def build(factory: Any, arguments: Mapping[str, Any]) -> Controller:
    """Return the controller for what `find` found.

    A class is instantiated, and a function that needs only `arguments` is called. A function that needs
    one more argument is a policy, and any other object is adapted as it is.
    """
    if not (inspect.isclass(factory) or inspect.isroutine(factory) or isinstance(factory, partial)):
        return as_controller(factory)
    missing = missing_arguments(factory, arguments)
    if not missing:
        return as_controller(factory(**arguments))
    # The first missing argument of a policy is the observation.
    _require_options(missing if inspect.isclass(factory) else missing[1:])
    return as_controller(partial(factory, **arguments) if arguments else factory)


def _require_options(options: list[str]) -> None:
    if options:
        raise InputError(f"It needs more options. Add {','.join(f'{name}=...' for name in options)}")


def behind_filter(controller: Controller) -> Controller:
    """Return `controller` behind the safety filter, which is imported only here because it is heavy."""
    from controllers.safety_filter import SafetyFilter

    return SafetyFilter(controller)


@contextmanager
def load_errors_as_input_errors(name: str) -> Iterator[None]:
    """Report whatever goes wrong in a controller's import or constructor as bad input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Controller {name!r}: {error}") from error
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Controller {name!r} cannot be loaded. Mend this: {describe_error(error)}"
        ) from error


def describe_error(error: BaseException) -> str:
    """Return one line with the error, and the place in the controller's own code that it came from."""
    text = f"{type(error).__name__}: {' '.join(str(error).split()):.300}".removesuffix(": ")
    frames = [
        (frame.f_code, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not str(frame.f_globals.get("__name__")).startswith(_HARNESS_MODULES)
    ]
    if not frames:
        return text
    # The outermost file is the controller's, and the deeper ones may be libraries.
    outermost_code, _ = frames[0]
    own_frames = [(code, line) for code, line in frames if code.co_filename == outermost_code.co_filename]
    code, line = own_frames[-1]
    is_in_notebook = code.co_filename.startswith("<") or "ipykernel" in code.co_filename
    place = code.co_qualname if is_in_notebook else Path(code.co_filename).name
    return f"{text} ({place}, line {line})"


def controller_traceback(error: BaseException) -> str:
    """Return the error's traceback from the controller's own code on. It is empty if none is in it."""
    start = error.__traceback__
    while start is not None and str(start.tb_frame.f_globals.get("__name__")).startswith(_HARNESS_MODULES):
        start = start.tb_next
    return "".join(traceback.format_exception(type(error), error, start)) if start else ""


def _member(module: ModuleType, attribute: str) -> Any:
    """Return the dotted `attribute` of `module` or, if that is empty, its only controller class."""
    own = {
        name: value
        for name, value in vars(module).items()
        if getattr(value, "__module__", None) == module.__name__ and not name.startswith("_")
    }
    if not attribute:
        classes = [name for name, value in own.items() if inspect.isclass(value) and hasattr(value, "act")]
        if len(classes) != 1:
            raise InputError(
                f"Name the class after a colon, as in my.py:Mine. Valid: {', '.join(own) or 'none'}."
            )
        attribute = classes[0]
    member: Any = module
    for part in attribute.split("."):
        if not hasattr(member, part):
            raise unknown_name("class or function", attribute, own)
        member = getattr(member, part)
    return member
