"""An entry: one controller in a run, in a form from which any worker can build it afresh."""

import dataclasses
import hashlib
import io
import marshal
import pickle
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

from bfc_gym.plant.usage import Usage
from bfc_gym.problem.scenario import Scenario
from bfc_gym.problem.task import Task
from bfc_gym.support.errors import InputError
from controllers.base import Controller
from controllers.plugins.fitted import Fitted
from controllers.plugins.loading import behind_filter, build, find, load_errors_as_input_errors
from controllers.plugins.spec import ControllerSpec, parse_spec
from controllers.plugins.user_modules import PACKAGE_PREFIX
from controllers.reference.planner import ReferenceController
from controllers.toolkit.adapters import from_stable_baselines, learns_by
from controllers.toolkit.arguments import convert_options
from controllers.toolkit.policies.plain import PolicyAdapter
from controllers.toolkit.policies.stable_baselines import agent_in
from controllers.toolkit.policies.wrapped import WrappedPolicy
from evaluation.running import sources
from evaluation.running.introspection import options_of, settings_of, track_columns, without_filter
from evaluation.support.provenance import digest, file_digest, product_digest

# Larger files named by options are not sent to a cluster, and have to be on a shared disk.
MAX_SENT_BYTES = 50_000_000


@dataclass(frozen=True)
class Entry:
    """One controller in a run. `new_entry` sets the first fields, and `inspect_entry` the others.

    Attributes:
        name: The name on the leaderboard.
        origin: A parsed name, or a pickled object from the caller's own process.
        origin_digest: A digest of the name or the object, which leaves out the content of any file.
        source: The name that `controllers.make` builds it from. It is empty for an object.
        swept: The options that a sweep has set, as text.
        family: If it is part of a sweep, the name of the entries that differ only in the last of those.
        tasks: The task of each scenario, which a policy's spaces must fit. It is emptied once checked.
        is_reference: Whether the controller sees the true plant.
        needs_fit: Whether the controller has a `fit` method.
        needs_data: Whether that method uses the offline data.
        needs_lab: Whether the controller has a `train` method.
        options: The arguments of its class or function, with their defaults.
        settings: The fields of its `settings` dataclass.
        inner_settings: The same for each controller inside it, by the name of its class.
        option_paths: The files and folders that options name.
        search_path: The folders from which the user's modules are imported.
        snapshot: The content of the user's files when they were inspected.
        code_digest: A digest of the user's code.
        files_digest: A digest of what the `option_paths` held when they were inspected.
    """

    name: str
    origin: ControllerSpec | bytes
    origin_digest: str
    source: str = ""
    swept: Mapping[str, str] = field(default_factory=dict)
    family: str = ""
    tasks: Mapping[str, Task] = field(default_factory=dict)
    is_reference: bool = False
    needs_fit: bool = False
    needs_data: bool = False
    needs_lab: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    inner_settings: Mapping[str, dict[str, Any]] = field(default_factory=dict)
    option_paths: Mapping[str, Path] = field(default_factory=dict)
    search_path: tuple[Path, ...] = ()
    snapshot: Mapping[Path, bytes] = field(default_factory=dict)
    code_digest: str = ""
    files_digest: str = ""

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.origin, ControllerSpec) and self.origin.kind == "built-in"

    @property
    def has_filter(self) -> bool:
        return isinstance(self.origin, ControllerSpec) and self.origin.safety_filter

    @property
    def digest(self) -> str:
        """A digest of everything that this entry's results depend on, bfc-gym included."""
        return digest(self.origin_digest, self.code_digest, self.files_digest, product_digest())

    def is_trained_once(self, scenario: Scenario) -> bool:
        """Return whether it learns once for a block of seeds, and each episode gets a copy of the result."""
        return self.needs_lab or (self.needs_fit and scenario.judging.seeds_per_fit > 1)

    def current_files_digest(self) -> str:
        """Return the digest of what the options' files and folders hold at this moment."""
        return digest(
            [
                (key, file.relative_to(path).as_posix(), file_digest(file))
                for key, path in sorted(self.option_paths.items())
                for file in sources.files_at(path)
            ]
        )

    def packed_for_cluster(self) -> "Entry":
        """Return a copy whose snapshot also holds the options' files, unless they are too large."""
        files = [file for path in self.option_paths.values() for file in sources.files_at(path)]
        if sum(file.stat().st_size for file in files) > MAX_SENT_BYTES:
            return self
        contents = {file: file.read_bytes() for file in files}
        return dataclasses.replace(self, snapshot={**self.snapshot, **contents})


class _PicklerWithFileNames(cloudpickle.CloudPickler):
    """cloudpickle may drop the name of a function's file, which tracebacks and debuggers need."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, CodeType):
            return marshal.loads, (marshal.dumps(obj),)
        return super().reducer_override(obj)


def pickle_controller(controller: object) -> bytes:
    """Pickle a controller for a worker process, with the code of any user's file inside."""
    for module_name, module in list(sys.modules.items()):
        if module_name.startswith(PACKAGE_PREFIX):  # No worker could import it by that name.
            cloudpickle.register_pickle_by_value(module)
    pickled = io.BytesIO()
    _PicklerWithFileNames(pickled).dump(controller)
    return pickled.getvalue()


def new_entry(name: str, controller: object) -> Entry:
    """Return the entry for a controller's name, class, instance or policy. No user's file is imported."""
    if isinstance(controller, str):
        spec = parse_spec(controller)
        origin_digest = digest(Path(spec.target).name, spec.attribute, dict(spec.options), spec.safety_filter)
        return Entry(name, spec, origin_digest, source=controller.strip())
    if agent_in(controller) is not None:  # Its training environment exists only in this process.
        with load_errors_as_input_errors(name):
            controller = from_stable_baselines(controller)
    try:
        pickled = pickle_controller(controller)
    except Exception as error:
        raise InputError(
            f"Controller {name!r} cannot be copied to a worker process ({error}). Pass its class, or a "
            "function that makes it."
        ) from error
    # A notebook's file names and cloudpickle's random tags would make every stored result look stale.
    without_tags = cloudpickle.dumps(controller)
    for tag in list(getattr(cloudpickle.cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID", ())):
        without_tags = without_tags.replace(tag.encode(), b"")
    return Entry(name, pickled, hashlib.sha256(without_tags).hexdigest())


def inspect_entry(entry: Entry) -> Entry:
    """Build the controller once, to refuse a faulty one and to find out what it needs. Runs in a worker."""
    modules_before = set(sys.modules)
    with load_errors_as_input_errors(entry.name):
        with import_entry(entry) as (factory, arguments):
            controller = build(factory, arguments)
            inner = without_filter(controller)
            _check_spaces(inner, entry.tasks)
        # This refuses an invalid `track` or `samples` before any episode has run.
        track_columns(controller, Usage(), data_samples=0, is_lab_data=False)
        outermost = behind_filter(controller) if entry.has_filter else controller
        settings, inner_settings = settings_of(outermost)
        entry = dataclasses.replace(
            entry,
            tasks={},
            is_reference=isinstance(inner, ReferenceController),
            needs_fit=learns_by(outermost, "fit"),
            needs_data=learns_by(outermost, "fit") and type(outermost) is not Fitted,  # It has its own.
            needs_lab=learns_by(inner, "train"),
            options=options_of(factory, arguments),
            settings=settings,
            inner_settings=inner_settings,
            option_paths=_option_paths(entry),
        )
        if not entry.is_built_in:
            entry = _with_user_code(entry, factory, new_modules=set(sys.modules) - modules_before)
        return dataclasses.replace(entry, files_digest=entry.current_files_digest())


def _option_paths(entry: Entry) -> dict[str, Path]:
    if not isinstance(entry.origin, ControllerSpec):
        return {}
    paths = {key: sources.path_in_option(key, text) for key, text in entry.origin.options.items()}
    return {key: path for key, path in paths.items() if path}


def _with_user_code(entry: Entry, factory: object, new_modules: set[str]) -> Entry:
    """Add the snapshot and the digest of the user's source files."""
    # An object's own module may be all of torch, so only a module that was named is followed everywhere.
    home_modules = []
    if isinstance(entry.origin, ControllerSpec):
        home_modules = [getattr(factory, "__module__", None) or "", entry.origin.target]
    snapshot = {file: file.read_bytes() for file in sources.find_code(home_modules, new_modules)}
    hashes = sorted((file.name, hashlib.sha256(content).hexdigest()) for file, content in snapshot.items())
    return dataclasses.replace(
        entry, search_path=tuple(sources.user_search_path()), snapshot=snapshot, code_digest=digest(hashes)
    )


def _check_spaces(controller: Controller, tasks: Mapping[str, Task]) -> None:
    """Refuse a policy whose observation or action space does not fit one of the scenarios."""
    policy = getattr(controller, "controller", controller)  # It may be behind a `SafetyFilter`.
    if not isinstance(policy, PolicyAdapter | WrappedPolicy):
        return
    for scenario, task in tasks.items():
        try:
            policy.check_fit(task)
        except InputError as error:
            raise InputError(f"It does not fit the scenario {scenario}. {error}") from error


@contextmanager
def import_entry(entry: Entry) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield the arguments of `build`, from the entry's files as they were when it was inspected."""
    with sources.restored(entry.snapshot) as locate:
        if not entry.is_built_in:
            sys.dont_write_bytecode = True  # Leave nothing in the user's folders.
            sys.path[:0] = [str(locate(folder)) for folder in entry.search_path if locate(folder) != folder]
            sys.path += [str(folder) for folder in entry.search_path if str(folder) not in sys.path]
        if isinstance(entry.origin, bytes):
            factory = pickle.loads(entry.origin)
            yield factory, convert_options(factory, entry.swept) if entry.swept else {}
            return
        spec = entry.origin
        options = dict(spec.options)
        for key, path in entry.option_paths.items():
            if sources.path_in_option(key, options[key]) != locate(path):
                options[key] = str(locate(path))
        target = str(locate(Path(spec.target).resolve())) if spec.kind == "file" else spec.target
        yield find(dataclasses.replace(spec, target=target, options=options))
