"""Hand our refusals to Cobaya, which never swallows a LoggedError and prints it once."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from cobaya.log import LoggedError
from cobaya.theory import Theory

from covlike_cobaya.errors import InputError


def refusal(component: Theory, message: object) -> LoggedError:
    """The error that stops a run, with the likelihood's name in front."""
    return LoggedError(component.log, "%s: %s", component.get_name(), message)


def warn_of_rejection(
    component: Theory, warned: set[str], reason: str, params: Mapping[str, Any]
) -> None:
    """Say that a point is rejected, unless ``warned`` shows that this reason was given before."""
    if reason not in warned:
        warned.add(reason)
        component.log.warning(
            "%s at %s. Such points are rejected, which cuts the posterior there; this warning "
            "is not repeated.",
            reason,
            dict(params),
        )


@contextmanager
def refusing(component: Theory) -> Iterator[None]:
    """Turn an `InputError` into a `refusal`. In ``logp``, try and except are cheaper."""
    try:
        yield
    except InputError as error:
        raise refusal(component, error) from None
