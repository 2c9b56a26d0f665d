"""Run `covlike` in the test's own process, and read what it prints."""

import json
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from io import StringIO

from covlike_cobaya.commands.main import main


@dataclass
class Printed:
    out: str
    err: str

    @property
    def text(self):
        """The standard output on one line, so that it does not matter where a report wraps."""
        return " ".join(self.out.split())


def covlike(*words, status=0):
    """Run a command, and check its exit status."""
    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        found = main([str(word) for word in words])
    assert found == status, err.getvalue()
    return Printed(out.getvalue(), err.getvalue())


def covlike_json(*words):
    """The JSON of a command that succeeds."""
    return json.loads(covlike(*words, "--json").out)


def refusal(*words):
    """The message of a command that refuses. It is the last line, and no report is printed."""
    printed = covlike(*words, status=2)
    assert not printed.out
    return printed.err.splitlines()[-1]
