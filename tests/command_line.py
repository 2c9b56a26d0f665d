"""Run `covlike` in the test's own process, and read what it prints."""

import json
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from io import StringIO

from cobaya.yaml import yaml_load_file
from runs import save

from covlike_cobaya.commands.main import main


@dataclass
class Printed:
    out: str
    err: str

    @property
    def text(self):
        """The standard output on one line, so that it does not matter where a report wraps."""
        return " ".join(self.out.split())


def covlike(*words, status=0, plot_fails=False):
    """Run a command, and check its exit status. A failed plot does not change that, so check it."""
    with redirect_stdout(StringIO()) as out, redirect_stderr(StringIO()) as err:
        found = main([str(word) for word in words])
    assert found == status, err.getvalue()
    assert ("No plot: cannot draw" in err.getvalue()) == plot_fails, err.getvalue()
    return Printed(out.getvalue(), err.getvalue())


def covlike_json(*words):
    """The JSON of a command that succeeds."""
    return json.loads(covlike(*words, "--json").out)


def refusal(command, *words):
    """The one message of a command that refuses, and so prints no report."""
    printed = covlike(command, *words, status=2)
    assert not printed.out
    _, message = printed.err.split(f"covlike {command}: ")
    return " ".join(message.split())


def calibrated_run(info):
    """The run that `covlike calibrate` writes for this one, into the working folder."""
    report = covlike_json("calibrate", save(info), "--no-plot")
    return yaml_load_file(report["run_file"])
