"""Hand our refusals to Cobaya, which never swallows a LoggedError and prints it once."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from cobaya.log import LoggedError

from covlike_cobaya.errors import InputError


class _Component(Protocol):
    log: logging.Logger

    def get_name(self) -> str: ...


def refusal(component: _Component, message: object) -> LoggedError:
    """The error that stops a run, with the likelihood's name in front."""
    return LoggedError(component.log, "%s: %s", component.get_name(), message)


@contextmanager
def refusing(component: _Component) -> Iterator[None]:
    """Turn an `InputError` into a `refusal`. In ``logp``, try and except are cheaper."""
    try:
        yield
    except InputError as error:
        raise refusal(component, error) from None
