"""Every use of Ray's private API. A sweep does without whatever no longer fits."""

import logging
import pkgutil
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from typing import Any
from unittest.mock import patch

from srtsearch.errors import SrtsearchError

log = logging.getLogger(__name__)

TESTED = ("2.56", "2.61")
NODE = "ray._private.node:Node"
CONTROLLER = "ray.tune.execution.tune_controller:TuneController"
CONSTANTS = "ray._private.ray_constants"
KEY_VALUES, NOTES = "ray.experimental.internal_kv", "srtsearch.claims"
MISFIT = (ImportError, AttributeError, TypeError)


@contextmanager
def quiet_nodes() -> Iterator[None]:
    """Keep nodes that start within this block from calling outside hosts."""
    import ray

    def no_api_server(self: Any, *_: Any, **__: Any) -> None:
        # That server asks cloud metadata addresses where it runs; no setting stops it.
        self._webui_url = ""

    with ExitStack() as stack:
        if not _replace(stack, NODE, "start_api_server", lambda _: no_api_server):
            log.warning(
                "Ray %s has changed, so it may ask cloud metadata addresses where it runs; "
                "your data stay here",
                ray.__version__,
            )
        # These repeat the environment, which Ray has missed if the caller imported it earlier.
        _replace(stack, CONSTANTS, "ENABLE_RAY_CLUSTER", lambda _: False)
        _replace(stack, CONSTANTS, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", lambda _: False)
        yield


@contextmanager
def without_reports() -> Iterator[None]:
    """A driver that connects within this block is not shown Ray's dump of each node that dies."""
    with ExitStack() as stack:
        _replace(stack, "ray._private.worker", "listen_error_messages", _nothing)
        yield


def _nothing(_: Any) -> Any:
    return lambda *_, **__: None


def _emptied(collection: Any) -> Any:
    return type(collection)()


def _without_reset(_: Any) -> Any:
    def take_over(controller: Any, trial: Any, *_: Any) -> None:
        controller._resetting_trials.add(trial)
        controller._on_trial_reset(trial, True)

    return take_over


def _with_config(_: Any) -> Any:
    def train(controller: Any, trial: Any) -> None:
        controller._schedule_trial_task(
            trial=trial,
            method_name="train_on",
            args=(trial.config,),
            on_result=controller._on_training_result,
            on_error=controller._trial_task_failure,
        )

    return train


def _then_importing(start: Any) -> Any:
    def started(*arguments: Any, **options: Any) -> None:
        start(*arguments, **options)
        import_module("ray.tune")

    return started


# Patches for speed alone, by name: what each replaces, and how. See benchmarks/shortcuts.py.
SHORTCUTS: dict[str, dict[str, Callable[[Any], Any]]] = {
    # With a runtime environment, Ray discards the workers it has started and boots others.
    "no environment": {
        "ray.tune.execution.class_cache:DEFAULT_ENV_VARS": _emptied,
        "ray.tune.execution.class_cache:ENV_VARS_TO_PROPAGATE": _emptied,
    },
    # To name the callbacks in usage statistics, which are off, Tune would import MLflow.
    "no statistics": {"ray.air._internal.usage:tag_callbacks": _nothing},
    # Tune would call a worker twice for each trial: to hand it over, and then to run it.
    "one call": {
        f"{CONTROLLER}._schedule_trial_reset": _without_reset,
        f"{CONTROLLER}._schedule_trial_train": _with_config,
    },
}
OF_THE_START: dict[str, dict[str, Callable[[Any], Any]]] = {
    # An embedded Ray never grows, and nothing reads the logs that it would pass on.
    "no monitors": {f"{NODE}.start_monitor": _nothing, f"{NODE}.start_log_monitor": _nothing},
    # The node takes a second to answer, which is also what this import takes.
    "early import": {f"{NODE}.start_ray_processes": _then_importing},
}


def is_tested() -> bool:
    """Another release may keep a private name and change its meaning."""
    import ray

    return ".".join(ray.__version__.split(".")[:2]) in TESTED


@contextmanager
def taking(shortcuts: Mapping[str, Mapping[str, Callable[[Any], Any]]]) -> Iterator[None]:
    """Spare short sweeps the costs that no setting removes. A shortcut is taken whole or not."""
    with ExitStack() as stack:
        for patches in shortcuts.values() if is_tested() else ():
            with ExitStack() as own:
                places = {tuple(re.split(r"[.:](?=\w+$)", key)): patches[key] for key in patches}
                if all(_replace(own, owner, name, make) for (owner, name), make in places.items()):
                    stack.push(own.pop_all())
        yield


@contextmanager
def killing_at_once() -> Iterator[None]:
    """Ray would give each of its processes a second to answer a SIGTERM, to which they are deaf."""

    def without_grace(kill_all: Callable[..., None]) -> Callable[..., None]:
        return lambda node, **options: kill_all(node, **options | {"allow_graceful": False})

    with ExitStack() as stack:
        if is_tested():
            _replace(stack, NODE, "kill_all_processes", without_grace)
        yield


def forget_trial(controller: Any, trial: Any) -> None:
    """Tune would keep every trial that has ended, for a summary that nobody reads."""
    if is_tested():
        with suppress(ValueError, *MISFIT):
            own = controller._tune_controller
            own._trials.remove(trial)
            own._stopped_trials.discard(trial)
            own._trials_to_cache.discard(trial)


def post(key: str, value: bytes | None) -> None:
    """Leave a note at the cluster's head, for other jobs to read. None removes it."""
    with suppress(*MISFIT):
        store = pkgutil.resolve_name(KEY_VALUES)
        if value is None:
            store._internal_kv_del(key, namespace=NOTES)
        else:
            store._internal_kv_put(key, value, namespace=NOTES)


def posts() -> dict[str, bytes]:
    with suppress(*MISFIT):
        store = pkgutil.resolve_name(KEY_VALUES)
        keys = store._internal_kv_list("", namespace=NOTES)
        values = {key.decode(): store._internal_kv_get(key, namespace=NOTES) for key in keys}
        return {key: value for key, value in values.items() if value}
    return {}


def preloading() -> dict[str, Any]:
    """For `ray.init`: workers import while the driver does, not when their first trial comes."""
    settings = {"preload_python_modules": ["srtsearch.cluster.preload"]}
    return {"_system_config": settings} if is_tested() else {}


def call_with(function: Callable[..., Any], private_arguments: dict[str, Any]) -> None:
    """Without them, if Ray no longer knows one."""
    try:
        function(**private_arguments)
    except (TypeError, RuntimeError) as error:
        if not any(name in str(error) for name in private_arguments):
            raise
        function()


def forget_token() -> None:
    """Make Ray read its token and settings again. Only a second session in a process needs it."""
    with suppress(*MISFIT):
        core = pkgutil.resolve_name("ray._raylet")
        core.Config.initialize("")
        core.AuthenticationTokenLoader.instance().reset_cache()


def start_node(head: bool, **parameters: Any) -> None:
    """What `ray start` does, but in this process, where `quiet_nodes` applies."""
    import ray

    try:
        settings = pkgutil.resolve_name("ray._private.parameter:RayParams")(**parameters)
        _nodes.append(pkgutil.resolve_name(NODE)(settings, head=head, shutdown_at_exit=False))
    except MISFIT as error:
        raise SrtsearchError(
            f"this command does not fit Ray {ray.__version__} ({error}); start the node with "
            "`ray start`, which a sweep joins just as well"
        ) from error


# A node's log files close with it.
_nodes: list[Any] = []


def _replace(stack: ExitStack, owner: str, name: str, make: Callable[[Any], Any]) -> bool:
    try:
        found = pkgutil.resolve_name(owner)
        stack.enter_context(patch.object(found, name, make(getattr(found, name))))
    except MISFIT:
        return False
    return True
