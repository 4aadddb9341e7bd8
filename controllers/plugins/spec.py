"""The grammar of a controller's name: `target,option=value,...`."""

import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from os.path import expanduser, isfile
from pathlib import Path
from typing import Literal

from bfc_gym.support.archive import MAX_BYTES
from bfc_gym.support.errors import InputError, match_name
from bfc_gym.support.files import check_file
from controllers.registry import BUILT_IN

ENTRY_POINT_GROUP = "bfc_gym.controllers"
MAX_NAME_LENGTH = 2000
# Named as a user's module is, so that the agent is loaded and watched as a user's code.
_SAVED_AGENT = "controllers.plugins.saved_agent"
_MAP_SUFFIXES = (".csv", ".tsv", ".txt")

# Only a comma that starts an option splits the name, so lists and paths may hold commas.
_OPTION_START = re.compile(r",(?=\s*[^\W\d][\w-]*\s*=)")
_FILE = re.compile(r"(?P<file>.+\.py)(?::(?P<attribute>[\w.]*))?", re.IGNORECASE)
_MODULE = re.compile(r"(?P<module>\w+(?:\.\w+)*):(?P<attribute>[\w.]+)")


@dataclass(frozen=True)
class ControllerSpec:
    """A parsed controller name.

    Attributes:
        kind: Where the controller comes from.
        target: The built-in name, the absolute path of the file, or the name of the module.
        attribute: The class, function or object in that file or module.
        options: The options, still as text, because only the controller knows their types.
        safety_filter: Whether the controller is put behind the safety filter.
    """

    kind: Literal["built-in", "file", "module"]
    target: str
    attribute: str
    options: Mapping[str, str]
    safety_filter: bool


def installed_controllers() -> dict[str, str]:
    """Return the `module:attribute` of each entry point. One with a built-in name is ignored."""
    found = entry_points(group=ENTRY_POINT_GROUP)
    return {point.name: f"{point.module}:{point.attr or ''}" for point in found if point.name not in BUILT_IN}


def split_label(name: str) -> tuple[str, str]:
    """Split `LABEL=NAME` into its parts. The label is empty if there is none, or if the `=` is in a path."""
    head = _OPTION_START.split(name[:MAX_NAME_LENGTH].strip())[0].strip()
    label, equals, target = head.partition("=")
    match = _FILE.fullmatch(head)
    paths = [name, head, match["file"] if match else head]
    is_path = any(isfile(expanduser(path)) for path in paths)  # noqa: PTH111, PTH113 - never raise
    if is_path or not (equals and label.strip() and target.strip()):
        return "", name
    return label.strip(), name.partition("=")[2].strip()


def parse_spec(name: str) -> ControllerSpec:
    """Parse a controller's name, without importing any of its code."""
    if len(name) > MAX_NAME_LENGTH:
        raise InputError(f"A controller's name has at most {MAX_NAME_LENGTH} characters. Shorten it.")
    head, *pairs = [name] if isfile(name) else _OPTION_START.split(name.strip().rstrip(","))  # noqa: PTH113
    head = head.strip()
    options = _parse_options(pairs)
    filter_key = next((key for key in options if key.lower() == "safety_filter"), "")
    filter_value = match_name("safety_filter value", options.pop(filter_key, "false"), ["true", "false"])
    safety_filter = filter_value == "true"

    if head.lower() in BUILT_IN:
        path = options.get("path", "")
        if _is_saved_agent(path):
            raise InputError(f"{path} is a stable-baselines3 agent, so name it on its own: -c {path}")
        return ControllerSpec("built-in", head.lower(), "", options, safety_filter)
    if match := _FILE.fullmatch(head):
        file = Path(match["file"]).expanduser().absolute()
        return ControllerSpec("file", str(file), match["attribute"] or "", options, safety_filter)
    if match := _MODULE.fullmatch(head):
        return ControllerSpec("module", match["module"], match["attribute"], options, safety_filter)
    installed = installed_controllers()
    if head not in installed and (head.lower().endswith(".zip") or _is_saved_agent(head)):
        return ControllerSpec("module", _SAVED_AGENT, "load", {"path": head, **options}, safety_filter)
    # A fitted controller is an archive, and may have been saved under any name.
    is_map = head.lower().endswith(_MAP_SUFFIXES) and not zipfile.is_zipfile(expanduser(head))  # noqa: PTH111
    if head not in installed and is_map:
        return ControllerSpec("built-in", "map", "", {"path": head, **options}, safety_filter)
    if head not in installed and isfile(Path(head).expanduser()):  # noqa: PTH113 - never raises
        return ControllerSpec("built-in", "fitted", "", {"path": head, **options}, safety_filter)
    if "," in head:
        raise InputError(
            f"Cannot read the controller {name!r}. Write options as in 'cccv,c_rate=1.5', "
            "and name each controller on its own."
        )
    try:
        entry_point = match_name("controller", head, [*BUILT_IN, *installed])
    except InputError as error:
        if isfile(Path(f"{head}.zip").expanduser()):  # noqa: PTH113 - `model.save` adds the suffix
            raise InputError(f"Unknown controller {head!r}. Name the file in full: {head}.zip") from None
        raise InputError(f"{error} Name your own as my.py:Mine, package.module:Mine or agent.zip.") from None
    target, _, attribute = installed[entry_point].partition(":")
    return ControllerSpec("module", target, attribute, options, safety_filter)


def _is_saved_agent(name: str) -> bool:
    """Return whether `name` is a file from `model.save`, which keeps any suffix that it is given."""
    try:
        with zipfile.ZipFile(check_file(name, MAX_BYTES)) as zipped:
            return "policy.pth" in zipped.namelist()
    except Exception:  # Any other kind of file gets its own error later.
        return False


def _parse_options(pairs: list[str]) -> dict[str, str]:
    options: dict[str, str] = {}
    for pair in pairs:
        key, _, text = pair.partition("=")
        key = key.strip().replace("-", "_")
        if key in options:
            raise InputError(f"The option {key!r} is given twice. Keep one.")
        options[key] = text.strip()
    return options
