"""Let a likelihood use a parameter without taking it away from a theory code.

Cobaya gives a theory that accepts anything, such as CLASS, only the parameters that no one else
asked for. Requiring ``omega_b`` would leave CLASS at its default, with no word said (Cobaya issue
494). So our components ask only after Cobaya has dealt the parameters out. CLASS itself can say
which names it reads, so it also receives those that our components have claimed by listing them.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from cobaya.model import Model
from cobaya.theory import Provider, Theory

from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods.classy import is_class, sort_parameters
from covlike_cobaya.likelihoods.internals import (
    components_of,
    count_as_used,
    remove_placeholder,
    store_inputs,
)
from covlike_cobaya.likelihoods.refusal import refusing
from covlike_cobaya.likelihoods.routing import (
    give_parameters,
    inputs_of,
    is_stored,
    take_parameters,
)

# Cobaya merges the defaults of all bases that are components, so the mixin must be a plain object.
# Calling that Any lets the type checker accept the component's attributes and methods.
_Component: Any = object


class SharesParameters(_Component):
    """Mixin for a Cobaya component that uses parameters without taking them from a theory.

    Call `_ask_for` in ``initialize``; the values then arrive in ``logp`` or ``calculate``.
    """

    def set_instance_defaults(self) -> None:
        super().set_instance_defaults()
        #: The parameters and theory results that it needs.
        self._required: list[str] = []
        #: The parameters that it uses if the run has them. The model has a default for each.
        self._optional: list[str] = []
        self._params_are_dealt = False
        #: The parameters that it had claimed, and that CLASS now receives too.
        self._given_to_class: list[str] = []
        # This goes on the instance, so that a subclass may define get_requirements without calling
        # ours.
        self.get_requirements = self._late_requirements

    def _ask_for(self, required: Iterable[str], optional: Iterable[str] = ()) -> None:
        """Ask for parameters or theory results, and for parameters to use if the run has them."""
        listed = {*self.input_params, *(getattr(self, "params", None) or ())}
        self._required += required
        for name in optional:
            if name in listed:
                self._required.append(name)
            else:
                self._optional.append(name)

    def _late_requirements(self) -> list[tuple[str, Any]]:
        """None at first; then the class's own and those of `_ask_for`, each with its options."""
        if not self._params_are_dealt:
            return []
        cls: Any = type(self)  # the class still has the method that the instance hides
        stated = cls.get_requirements(self) or []
        if isinstance(stated, str):
            stated = [stated]
        elif isinstance(stated, Mapping):
            stated = stated.items()
        items = [*stated, *self._required]
        requirements = [(item, None) if isinstance(item, str) else item for item in items]
        count_as_used(self, [name for name, _ in requirements])
        return requirements

    def _required_names(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self._late_requirements()))

    def get_can_support_params(self) -> list[str]:
        return list(self._optional)

    def initialize_with_params(self) -> None:
        self._params_are_dealt = True
        super().initialize_with_params()

    def initialize_with_provider(self, provider: Provider) -> None:
        super().initialize_with_provider(provider)
        model = provider.model
        remove_placeholder(model)
        shared = [
            name
            for name in self._required_names()
            if name in model.input_params and name not in self.input_params
        ]
        ours = [each for each in model.components if isinstance(each, SharesParameters)]
        with refusing(self):
            self._check_defaults(model)
            if self is ours[0]:  # the first one settles this for all
                for theory in filter(is_class, components_of(model)):
                    self._share_with_class(model, theory, ours)
            for theory in model.theory.values():
                if theory.get_allow_agnostic() and not is_class(theory):
                    self._check_sharing_with(theory, shared)
        give_parameters(model, self, shared)
        if model.prior.params and not inputs_of(model, self):
            self.mpi_warning(
                "No parameter reaches this likelihood, so it is the same at every point. Unless it "
                "is a null test, give the model's arguments the names of the run's parameters."
            )

    def _check_defaults(self, model: Model) -> None:
        """Refuse a default that would hide a value which the run computes, or could."""
        left_at_default = [name for name in self._optional if name not in model.input_params]
        offered = set(model.output_params)
        for other in model.components:
            if other is not self:
                offered.update(other.get_can_provide_params())
        computed = [name for name in left_at_default if name in offered]
        if computed:
            raise InputError(
                f"the model has a default for {listing(computed)}, which this run computes as a "
                "derived parameter. Remove the default, so that the computed value is used. If "
                "you mean a constant of your own, give that argument another name."
            )
        derived = model.parameterization.derived_params()
        computed_late = [name for name in left_at_default if name in derived]
        if computed_late:
            raise InputError(
                f"the model has a default for {listing(computed_late)}, which this run computes "
                "only after the likelihoods, as its function stands under derived. Under params, "
                "write value in place of derived, so that the model receives it."
            )

    def _share_with_class(
        self, model: Model, theory: Theory, ours: list["SharesParameters"]
    ) -> None:
        """Give CLASS the parameters of our components that it reads, and none of their others."""
        listed = dict.fromkeys(name for each in ours for name in each.input_params)
        required = {name for each in ours for name in each._required_names()}
        claimed = [
            name
            for name in listed
            if name not in theory.input_params and not is_stored(model, name)
        ]
        sorting = sort_parameters(model, theory, claimed)
        unused = [name for name in sorting.unread if name not in listed and name not in required]
        if unused:
            raise InputError(
                f"{theory} does not read {listing(unused)}, and no likelihood asks for that. If "
                "the model takes it through **kwargs, list it under the likelihood's input_params. "
                "Otherwise correct its name, or give it drop: true."
            )
        if sorting.read:
            self.mpi_warning(
                f"{theory} reads {listing(sorting.read, 30)}, so it receives that too. If you mean "
                "a parameter of your own, rename it."
            )
        if sorting.clashing:
            self.mpi_warning(
                f"{theory} does not receive {listing(sorting.clashing, 30)}, which it refuses "
                "beside its other parameters."
            )
        self._given_to_class += sorting.read
        take_parameters(model, theory, sorting.unread)
        give_parameters(model, theory, sorting.read)
        store_inputs(model, theory)

    def _check_sharing_with(self, theory: Theory, shared: list[str]) -> None:
        """Check a theory that accepts any parameter, but cannot tell us which ones it reads."""
        withheld = (set(self._optional) & set(self.input_params)) - set(theory.input_params)
        if withheld:
            raise InputError(
                f"the model has a default for {listing(sorted(withheld))}, which keeps that "
                f"parameter from {theory}. Remove the default to share it, or list it under "
                "this likelihood's input_params if the theory does not use it."
            )
        received = [name for name in shared if name in theory.input_params]
        if received:
            self.mpi_info(
                f"{theory} receives {listing(received, 30)} too. List any that it should not under "
                "this likelihood's input_params."
            )
