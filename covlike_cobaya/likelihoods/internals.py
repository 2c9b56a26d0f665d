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
from cobaya.model import Model
from cobaya.output import Output
from cobaya.theory import Theory

#: Attributes that Cobaya gives every component, which lead to the rest of the run.
ATTRIBUTES_OF_THE_RUN = {
    "provider",
    "_name",
    "_states",
    "_current_state",
    "packages_path",
    "python_path",
}
#: Stands among a component's parameters until Cobaya has checked that it has some.
_PLACEHOLDER = "(no parameter)"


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


# What Cobaya is doing now. It tells no component, so we read the variables of its functions.


def _locals_of(module: str, function: str) -> dict[str, Any] | None:
    """The local variables of the nearest running function of this name; None if there is none."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if (frame.f_globals.get("__name__"), frame.f_code.co_name) == (module, function):
            return dict(frame.f_locals)
    return None


def _variables_of(module: str, function: str, *names: str) -> list[Any] | None:
    """The values of some of those variables; None if no such function is running."""
    found = _locals_of(module, function)
    return None if found is None else [_private(found, name) for name in names]


def params_of_run() -> Any:
    """Cobaya's working copy of the run's ``params``, while it collects a class's defaults."""
    found = _variables_of("cobaya.input", "update_info", "input_info")
    return found[0].get("params") if found else None


def infos_of_post() -> tuple[Any, Any] | None:
    """The info of the chain that ``post`` reads, and of the one that it writes; or None."""
    found = _variables_of("cobaya.post", "post", "info_in", "out_combined")
    if found is None:
        return None
    old_info, new_info = found
    return old_info, new_info


def asked_as_base() -> bool:
    """Whether Cobaya wants the defaults for a subclass, whose own options are not known yet."""
    return _locals_of("cobaya.component", "get_defaults") is not None


def recompute_in_post(names: Iterable[str]) -> None:
    """Let ``post`` recompute those of a likelihood's derived parameters that it is to remove.

    It would drop them from the added likelihood, unless the user listed them again under add.
    """
    post = _locals_of("cobaya.post", "post") or {}
    if "orig_params" not in post:  # post also asks for the old chain's defaults, before it has this
        return
    removed = _private(post, "remove").get("params") or ()
    if isinstance(removed, str):
        removed = [removed]
    post["orig_params"].update(name for name in names if name in removed)


def count_as_used(component: Theory, required: Iterable[str]) -> None:
    """Spare a component two of Cobaya's refusals, while Cobaya collects its requirements.

    Cobaya calls a parameter unused if it only feeds the function of a required one. And it refuses
    a component that takes no parameter, as that of a null test does.
    """
    names = "self", "direct_param_dependence"
    found = _variables_of("cobaya.model", "_set_dependencies_and_providers", *names)
    if found is None:
        return
    model, dependence = found
    for name in required:
        feeding = model.parameterization.input_dependencies.get(name, ())
        _private(model, "_unassigned_input").difference_update(feeding)
    if component in dependence:
        dependence[component].add(_PLACEHOLDER)


def remove_placeholder(model: Model) -> None:
    """Undo the second part of `count_as_used`, once the model is finished."""
    for inputs in _private(model, "_params_of_dependencies"):
        inputs.discard(_PLACEHOLDER)


def output_of_run() -> tuple[Output | None, bool]:
    """The output of the run that is starting, or None; and whether it must match an old chain."""
    run = _locals_of("cobaya.run", "run")
    if run is None or _locals_of("cobaya.post", "post"):
        return None, False
    output = _private(run, "out")
    if not output:
        return None, False
    allows_changes = run.get("allow_changes")  # Cobaya 3.5 does not have this option
    return output, output.is_resuming() and not allows_changes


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
    run = _locals_of("cobaya.run", "run") or {}
    post = _locals_of("cobaya.post", "post") or {}
    # Which of its variables exist shows how far each function has got.
    if "sampler_class" in run and "model" not in run:
        starting = _starting_sampler(run)
    elif "dummy_model_out" in post and "model_add" not in post:
        output = _private(post, "output_out")
        starting = StartingRun(root_of(output) if output else None, [], {})
    else:
        return None
    old_chain = _private(post, "output_in") if post else None
    if not old_chain:
        return starting
    return StartingRun(
        root=starting.root,
        earlier_roots=starting.earlier_roots + _with_ancestors(root_of(old_chain)),
        earlier_likelihoods=_likelihoods_in(_private(post, "info_in")),
    )


def _starting_sampler(run: Mapping[str, Any]) -> StartingRun:
    output = _private(run, "out")
    if not output:
        return StartingRun(None, [], {})
    root = root_of(output)
    earlier_roots, earlier_info = [], None
    if output.is_resuming():
        earlier_roots.append(root)
        earlier_info = output.get_updated_info(use_cache=True)
    if _private(run, "infix"):  # the minimiser's files stand beside those of the chain
        earlier_roots.append(root.removesuffix("minimize."))
    return StartingRun(root, earlier_roots, _likelihoods_in(earlier_info))


def _likelihoods_in(info: Mapping[str, Any] | None) -> Mapping[str, Any]:
    return (info or {}).get("likelihood") or {}


def root_of(output: Output) -> str:
    """The start of the names of an output's files, with its last dot or slash."""
    return output.file_updated.removesuffix("updated.yaml")


def _with_ancestors(root: str) -> list[str]:
    """For ``fit.post.a.``, that root and ``fit.``: the chain that it was made from."""
    if ".post." not in Path(root).name:
        return [root]
    return [root, *_with_ancestors(root.rpartition(".post.")[0] + ".")]


# The private parts of a model and of its components.


def components_of(model: Model) -> list[Theory]:
    """The components that are computed. Under ``post``, theories that nothing needs are not."""
    return list(_private(model, "_component_order"))


def dependencies_of(model: Model, component: Theory) -> set[Theory]:
    """The components whose results this one needs, directly or not."""
    return _private(model, "_dependencies").get(component, set())


def indirect_inputs(model: Model, component: Theory) -> set[str]:
    """Cobaya's own set of the parameters that reach a component through others. We edit it."""
    sets = zip(components_of(model), _private(model, "_params_of_dependencies"), strict=True)
    return dict(sets).get(component, set())


def add_helper(model: Model, helper: Theory) -> None:
    """Add a theory that needs no other to a finished model's timing and parameter blocks."""
    model.theory[helper.get_name()] = helper
    _private(model, "_dependencies")[helper] = set()


def store_inputs(model: Model, theory: Theory) -> None:
    """Write a theory's input parameters, which have changed, into the chain's updated.yaml."""
    block = _private(model, "_updated_info")["theory"][theory.get_name()]
    block["input_params"] = list(theory.input_params)


def free_on_resuming(cls: type, option: str) -> tuple[str, ...]:
    """The options of a class that may change when a chain resumes, and one more."""
    return (*_private(cls, "_at_resume_prefer_new"), option)


def forget_states(component: Theory) -> None:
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
