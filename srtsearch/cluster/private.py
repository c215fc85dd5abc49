"""Every use of Ray's private API. A sweep does without whatever no longer fits."""

import logging
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any
from unittest.mock import patch

from srtsearch.errors import SrtsearchError

log = logging.getLogger(__name__)

NODE = "ray._private.node:Node"
CONSTANTS = "ray._private.ray_constants"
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
def lean_node() -> Iterator[None]:
    """Save an embedded Ray some time: nothing scales, reads logs or needs a farewell."""

    def at_once(kill: Any) -> Any:
        return lambda self, *_, **options: kill(self, **options | {"allow_graceful": False})

    def and_import_tune(start: Any) -> Any:
        def started(*arguments: Any, **options: Any) -> None:
            start(*arguments, **options)
            # The node takes a second to answer, which is also what this import takes.
            import_module("ray.tune")

        return started

    with ExitStack() as stack:
        _replace(stack, NODE, "start_ray_processes", and_import_tune)
        for helper in ("start_monitor", "start_log_monitor"):
            _replace(stack, NODE, helper, lambda _: lambda *_, **__: None)
        _replace(stack, NODE, "kill_all_processes", at_once)
        yield


@contextmanager
def lean_tune() -> Iterator[None]:
    """Spare short sweeps the costs of Tune that no setting removes."""

    def only_note(trial: Any, actor: Any) -> None:
        trial.temporary_state.ray_actor = actor

    with ExitStack() as stack:
        # With a runtime environment, Ray discards the workers it has started and boots others.
        for name in ("DEFAULT_ENV_VARS", "ENV_VARS_TO_PROPAGATE"):
            _replace(stack, "ray.tune.execution.class_cache", name, lambda old: type(old)())
        # Tune would fetch the same trainable from Ray's store several times per trial.
        for name in ("contains", "get"):
            _replace(stack, "ray.tune.registry:_global_registry", name, cache)
        # Half of the calls to the workers would only fetch host names for a table never shown.
        _replace(stack, "ray.tune.experiment:Trial", "set_ray_actor", lambda _: only_note)
        # To name the callbacks in usage statistics, which are off, Tune would import MLflow.
        _replace(stack, "ray.air._internal.usage", "tag_callbacks", lambda _: lambda *_: False)
        yield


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
