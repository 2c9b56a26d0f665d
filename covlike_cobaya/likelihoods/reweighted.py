"""`Reweighted`: the step of `covlike reweight`, for the ``post`` block of cobaya-run."""

from collections.abc import Mapping
from typing import Any

from cobaya.conventions import get_chi2_name
from cobaya.likelihood import Likelihood

from covlike_cobaya.core.summary import describe_form
from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods import metadata
from covlike_cobaya.likelihoods.internals import infos_of_post
from covlike_cobaya.likelihoods.refusal import refusing
from covlike_cobaya.likelihoods.switching.stated import Block
from covlike_cobaya.likelihoods.switching.stored import KEYS, find_block, plan_switch, types_of

_ONLY_IN_POST = (
    "Reweighted reads a finished chain, so it works only under add in a post block, with no "
    "sampler. To sample or minimise under another form, use that form's class, or Corrected."
)


class Reweighted(Likelihood):
    r"""A likelihood of a finished chain under another form, from its stored chi-squared alone.

    This is Sec. 4.3 of \cite{Sellentin2016}. Add it under the name of the likelihood that it
    replaces: Cobaya then insists that the old one is removed, so no data can count twice.
    """

    @classmethod
    def get_bibtex(cls) -> str:
        return metadata.bibtex(["Sellentin2016"])

    def initialize(self) -> None:
        name = self.get_name()
        with refusing(self):
            old_info, new_info = _post_infos()
            block = self._find_old_block(old_info)
            self._switch = plan_switch(name, block, {key: getattr(self, key) for key in KEYS})
        # post asks no component for its version, so the record goes in directly.
        new_info["likelihood"][name]["version"] = self._switch.record()
        self._column = get_chi2_name(name)
        for line in self._summary():
            self.mpi_info("%s", line)

    def _find_old_block(self, old_info: Mapping[str, Any]) -> Block:
        """The options of the likelihood that this one replaces."""
        try:
            block = find_block(old_info, self.get_name())
        except InputError as error:
            hint = "Give Reweighted the name of the one that it replaces."
            raise InputError(f"{error} {hint}") from None
        types = types_of(block)
        if set(self.type_list) != set(types):
            raise InputError(
                f"add type: {types}, as in the chain, to keep the sums in its chi2__<type> columns."
            )
        return block

    def _summary(self) -> list[str]:
        switch = self._switch
        lines = [f"The chain was sampled under {switch.old.name}."]
        if "prior_dof" in switch.carried:
            # Under a covariance_prior, no formula gives the effect on the error bars.
            lines.append(switch.new.formula)
        else:
            lines += describe_form(switch.new)
        return [*lines, *switch.notes]

    def initialize_with_params(self) -> None:
        # post offers every column of a row. Declaring ours under params would put it in the new
        # YAML, from which GetDist would then misname the columns.
        self.input_params = [self._column]

    def logp(self, **params: Any) -> float:
        with refusing(self):
            chi2 = self._switch.chi2(params[self._column])
        return float(self._switch.log_like(chi2))


def _post_infos() -> tuple[Any, Any]:
    """The old and the new chain's info, which `cobaya.post.post` hands to no component.

    Without the old one, a wrong from_form or a forgotten constant would pass unseen.
    """
    infos = infos_of_post()
    if infos is not None:
        old_info, new_info = infos
        if "sampler" not in new_info:
            return old_info, new_info
    raise InputError(_ONLY_IN_POST)
