"""Every use of a private name of Cobaya's, or of its call stack.

Cobaya has no public hook for these. If a release of Cobaya changes one of them, the run stops with
a message that says so. Tests pin each on the oldest and the newest release.
"""

import inspect
import traceback
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cobaya.log import LoggedError, get_logger

#: Attributes that Cobaya gives every component, which lead to the rest of the run.
OF_THE_RUN = {"provider", "_name", "_states", "_current_state", "packages_path", "python_path"}


def _private(owner: Any, name: str) -> Any:
    """An attribute of an object, or a variable among a function's locals."""
    try:
        return owner[name] if isinstance(owner, Mapping) else getattr(owner, name)
    except (AttributeError, KeyError):
        raise LoggedError(
            get_logger("covlike_cobaya"),
            f"covlike-cobaya needs Cobaya's internal {name}, which Cobaya {version('cobaya')} no "
            "longer has. Upgrade covlike-cobaya, or install an earlier Cobaya.",
        ) from None


def _locals_of(module: str, function: str) -> dict[str, Any] | None:
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (module, function):
            return dict(frame.f_locals)
    return None


def variables_of(module: str, function: str, *names: str) -> list[Any] | None:
    """These local variables of the nearest running function of this name; None if there is none."""
    found = _locals_of(module, function)
    return None if found is None else [_private(found, name) for name in names]


def params_of_run() -> Any:
    """Cobaya's working copy of the run's ``params``, while it collects a class's defaults."""
    found = variables_of("cobaya.input", "update_info", "input_info")
    return found and found[0].get("params")


def asked_as_base() -> bool:
    """Whether Cobaya wants the defaults for a subclass, whose own options are not known yet."""
    return _locals_of("cobaya.component", "get_defaults") is not None


def recompute_in_post(names: Iterable[str]) -> None:
    """Let ``post`` recompute those of a likelihood's derived parameters that it is to remove.

    It would drop them from the added likelihood, unless the user listed them again under add.
    """
    post = _locals_of("cobaya.post", "post") or {}
    if "orig_params" in post:  # post also asks for the old chain's defaults, before it has those
        removed = _private(post, "remove").get("params") or ()
        removed = [removed] if isinstance(removed, str) else removed
        post["orig_params"].update(name for name in names if name in removed)


def output_of_run() -> tuple[Any, bool]:
    """The output of the run that is starting, or None; and whether it must match an old chain."""
    run = _locals_of("cobaya.run", "run")
    if run is None or _locals_of("cobaya.post", "post") or not (output := _private(run, "out")):
        return None, False
    return output, output.is_resuming() and not run.get("allow_changes")  # not in Cobaya 3.5


@dataclass(frozen=True)
class StartingRun:
    """Where a run's files are. A root is the start of their names, such as ``chains/fit.``."""

    #: None if the run has no output.
    root: str | None
    #: Of the chains that it resumes, post-processes or minimises, the nearest first.
    earlier_roots: list[str]
    #: The likelihoods' blocks in the chain that it resumes or post-processes.
    earlier_likelihoods: Mapping[str, Any]


def starting_run() -> StartingRun | None:
    """The ``run`` or ``post`` that is building its model now, in every MPI process; or None."""
    run, post = _locals_of("cobaya.run", "run") or {}, _locals_of("cobaya.post", "post") or {}
    earlier, info = [], {}
    if "sampler_class" in run and "model" not in run:
        output = _private(run, "out")
        if output and output.is_resuming():
            earlier, info = [root_of(output)], output.get_updated_info(use_cache=True)
        if output and _private(run, "infix"):  # the minimiser's files stand beside the chain's
            earlier.append(root_of(output).removesuffix("minimize."))
    elif "dummy_model_out" in post and "model_add" not in post:
        output = _private(post, "output_out")
    else:
        return None
    if post and (chain := _private(post, "output_in")):
        earlier, info = [*earlier, *_with_ancestors(root_of(chain))], _private(post, "info_in")
    likelihoods = (info or {}).get("likelihood") or {}
    return StartingRun(root_of(output) if output else None, earlier, likelihoods)


def root_of(output: Any) -> str:
    """The start of the names of an output's files, with its last dot or slash."""
    return output.file_updated.removesuffix("updated.yaml")


def _with_ancestors(root: str) -> list[str]:
    """For ``fit.post.a.``, that root and ``fit.``: the chain that it was made from."""
    if ".post." not in Path(root).name:
        return [root]
    return [root, *_with_ancestors(root.rpartition(".post.")[0] + ".")]


def components_of(model: Any) -> list[Any]:
    """The components that are computed. Under ``post``, theories that nothing needs are not."""
    return list(_private(model, "_component_order"))


def dependencies_of(model: Any, component: Any) -> set[Any]:
    """The components whose results this one needs, directly or not."""
    return _private(model, "_dependencies").get(component, set())


def indirect_inputs(model: Any, component: Any) -> set[str]:
    """Cobaya's own set of the parameters that reach a component through others."""
    sets = zip(components_of(model), _private(model, "_params_of_dependencies"), strict=True)
    return dict(sets).get(component, set())


def add_helper(model: Any, helper: Any) -> None:
    """Add a theory that needs no other to a finished model's timing and parameter blocks."""
    model.theory[helper.get_name()], _private(model, "_dependencies")[helper] = helper, set()


def store_inputs(model: Any, theory: Any) -> None:
    """Write a theory's input parameters, which have changed, into the chain's updated.yaml."""
    _private(model, "_updated_info")["theory"][theory.get_name()]["input_params"] = list(
        theory.input_params
    )


def forget_states(component: Any) -> None:
    """Empty a component's cache of results."""
    _private(component, "_states").clear()


class QuickLogp:
    """Mixin that reads a result with fewer calls than Cobaya's, which cost as much as a χ²."""

    @property
    def current_derived(self: Any) -> Any:
        return self._current_state["derived"]

    @property
    def current_logp(self: Any) -> float:
        return self._current_state["logp"]
