"""Show Cobaya that some of a likelihood's parameters are much faster than the rest."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from cobaya.model import Model
from cobaya.theory import HelperTheory, Theory

from covlike_cobaya.likelihoods.internals import add_helper, dependencies_of
from covlike_cobaya.likelihoods.routing import sampled_behind


class SlowPart(HelperTheory):
    """The work of a likelihood that its ``fast`` parameters do not enter, cached and timed apart.

    Samplers block parameters by the components they reach, so this is a component. It joins the
    model late and its owner runs it: offered through ``get_helper_theories``, it would crash
    Cobaya in any run that has no theory block.
    """

    def __init__(
        self, owner: Theory, compute: Callable[[Mapping[str, Any]], Any], fast: Collection[str]
    ) -> None:
        super().__init__({}, name=f"{owner.get_name()}.model")
        self._owner = owner
        self._compute = compute
        self._fast = frozenset(fast)
        #: Cobaya's state for the present point, between `prepare` and `release`.
        self._prepared: dict[str, Any] | None = None

    def join(self, model: Model) -> None:
        """Enter the model's timing and parameter blocks, once the owner has its parameters."""
        owner = self._owner
        self.stop_at_error = owner.stop_at_error
        direct = sampled_behind(model, set(owner.input_params) - self._fast)
        theories = dependencies_of(model, owner)
        self.input_params = [
            name
            for name in model.parameterization.sampled_input_dependence()
            if name in direct or not theories.isdisjoint(model.sampled_dependence[name])
        ]
        if not self.input_params or self in model.components:
            return
        self.set_timing_on(model.timing)
        add_helper(model, self)
        for name in self.input_params:
            model.sampled_dependence[name].append(self)

    def prepare(self, params: Mapping[str, Any], dependency_params: Any, cached: bool) -> bool:
        """Compute or recall the result for the point that Cobaya is at; False if that fails."""
        slow = self._slow_values(params)
        from_theories = list(self._owner.input_params_extra)
        if from_theories:
            values = self._owner.provider.get_param(from_theories)
            slow.update(zip(from_theories, values, strict=True))
        succeeded = super().check_cache_and_compute(slow, dependency_params, False, cached)
        self._prepared = self.current_state if succeeded else None
        return succeeded

    def result(self, params: Mapping[str, Any]) -> Any:
        """The prepared result. A direct call of the owner's ``logp`` computes anew."""
        slow = self._slow_values(params)
        if self._prepared and self._prepared["params"] == slow:
            return self._prepared["result"]
        return self._compute(slow)

    def release(self) -> None:
        """Forget the prepared result: the theories may move on before the next call."""
        self._prepared = None

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: Any) -> None:
        state["result"] = self._compute(params)

    def check_cache_and_compute(self, *args: Any, **kwargs: Any) -> bool:
        # The model calls this after add_requirements, perhaps before the theories have run. So it
        # does nothing, and `prepare` does the work.
        return True

    @property
    def current_derived(self) -> dict[str, Any]:
        return {}

    def _slow_values(self, params: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in params.items() if name not in self._fast}
