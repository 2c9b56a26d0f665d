"""Which parameters reach a component of a Cobaya model, and changing that after start-up."""

import math
from collections.abc import Collection

from cobaya.model import Model
from cobaya.theory import Theory

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.internals import components_of, dependencies_of, indirect_inputs


def inputs_of(model: Model, component: Theory) -> set[str]:
    """The input parameters that reach a component, directly or through theories."""
    return {*component.input_params, *indirect_inputs(model, component)}


def sampled_parameters(model: Model, component: Theory) -> list[str]:
    """The sampled parameters that reach a component, directly or through theories."""
    return sampled_behind(model, inputs_of(model, component))


def sampled_behind(model: Model, inputs: Collection[str]) -> list[str]:
    """The sampled parameters that are among ``inputs``, or from which one of those is computed."""
    inputs_fed_by = model.parameterization.sampled_input_dependence()
    return [name for name, fed in inputs_fed_by.items() if not {name, *fed}.isdisjoint(inputs)]


def is_stored(model: Model, name: str) -> bool:
    """Whether ``post`` reads this parameter from the chain. It makes those NaN constants."""
    value = model.parameterization.constant_params().get(name)
    return isinstance(value, float) and math.isnan(value)


def has_stored_inputs(model: Model, component: Theory) -> bool:
    """Whether ``post`` feeds the component from a chain, so that nothing counts as sampled."""
    return any(is_stored(model, name) for name in inputs_of(model, component))


def count_parameters(model: Model, component: Theory) -> int:
    """``n_params: auto``: count the sampled parameters that reach a likelihood, and log them."""
    names = sampled_parameters(model, component)
    if not names or has_stored_inputs(model, component):
        raise InputError(
            "n_params: auto cannot count the fitted parameters here: none is sampled, or they "
            "come from a stored chain (post). Give n_params as a number."
        )
    component.mpi_info(
        f"n_params: auto counts {len(names)} sampled parameters ({listing(names, 30)}). That is "
        "too many if these data constrain only some combinations of them; `covlike check` "
        "measures how many."
    )
    return len(names)


def give_parameters(model: Model, component: Theory, names: list[str]) -> None:
    """Pass more input parameters to a component of a finished model."""
    component.input_params = [*component.input_params, *names]
    indirect_inputs(model, component).difference_update(names)  # or they are looked up twice
    # Whoever uses the component's results now depends on these parameters too.
    users = [each for each in components_of(model) if component in dependencies_of(model, each)]
    for user in users:
        indirect_inputs(model, user).update(set(names) - set(user.input_params))
    # The samplers' fast and slow blocks come from sampled_dependence.
    for name in sampled_behind(model, component.input_params):
        affected = model.sampled_dependence[name]
        affected += [each for each in (component, *users) if each not in affected]


def take_parameters(model: Model, theory: Theory, names: list[str]) -> None:
    """Stop passing these input parameters to a theory of a finished model."""
    theory.input_params = [name for name in theory.input_params if name not in names]
    # A component that uses a second theory as well may still depend on them, through that one.
    users = [each for each in components_of(model) if dependencies_of(model, each) == {theory}]
    for user in users:
        indirect_inputs(model, user).difference_update(names)
    for component in (theory, *users):
        still_reach_it = sampled_parameters(model, component)
        for name, affected in model.sampled_dependence.items():
            if name not in still_reach_it:
                affected[:] = [each for each in affected if each is not component]
