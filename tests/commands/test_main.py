"""What every command has in common."""

import json
import os
import subprocess
import sys

import pytest
from command_line import covlike


@pytest.mark.slow
def test_what_an_import_logs_stays_out_of_the_json(tmp_path):
    """On a new machine matplotlib logs its search for fonts, and Cobaya logs to stdout."""
    program = (
        "from cobaya.log import logger_setup; logger_setup();"
        "from covlike_cobaya.commands.main import main;"
        "main('plan --n-data 20 --n-params 2 --no-plot --json'.split())"
    )
    environment = os.environ | {"MPLCONFIGDIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True
    )
    assert json.loads(done.stdout)["n_data"] == 20


def test_bad_input_gives_status_2_and_a_message_that_names_the_command():
    printed = covlike("check", "absent.yaml", "--json", status=2)
    assert printed.err.startswith("covlike check: cannot read the run file")
    assert not printed.out
