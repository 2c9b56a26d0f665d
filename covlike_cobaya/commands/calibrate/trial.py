"""Try the new run file: does it mean what the original meant, and does Cobaya start it?"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobaya.component import ComponentNotFoundError, ComponentNotInstalledError
from cobaya.input import update_info
from cobaya.model import Model
from cobaya.sampler import get_sampler
from cobaya.tools import PythonPath

from covlike_cobaya.commands.calibrate.yaml_text import differences
from covlike_cobaya.commands.run_file import load_run
from covlike_cobaya.diagnostics.calibration.start import parameter_order
from covlike_cobaya.diagnostics.parallel.model import build_model, logs_silenced, model_entries
from covlike_cobaya.errors import InputError, listing


def try_run_file(file: Path, intended: Mapping[str, Any], original: Mapping[str, Any]) -> list[str]:
    """Raise `InputError` if the file is wrong or cannot start; return any lesser doubts.

    ``intended`` is what it should say, and ``original`` the run that was calibrated. The sampler
    gets no output, so nothing on disk is touched.
    """
    try:
        with logs_silenced():
            info = load_run(file)
            wrong = list(differences(intended, info))
            wrong = wrong or list(differences(_parameters_of(original), _parameters_of(info)))
            if wrong:
                raise InputError(f"it differs from the original in {listing(wrong)}.")
            with build_model(info) as model:
                return _start_sampler(info, model)
    except InputError:
        raise
    except Exception as error:  # Cobaya's, a sampler's or the user's, of any kind
        raise InputError(f"Cobaya cannot start it: {error}") from error


def _parameters_of(info: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters and priors with all that they inherit, but not where a chain starts."""
    with PythonPath("."):
        updated = update_info(model_entries(info))
    params = {
        name: {
            # Cobaya lists a parameter's other names in no fixed order.
            key: sorted(value or ()) if key == "renames" else value
            for key, value in entry.items()
            if key not in ("ref", "proposal")
        }
        for name, entry in updated["params"].items()
    }
    return {
        "params": params,
        "order of params": parameter_order(params),
        "prior": updated.get("prior"),
    }


def _start_sampler(info: Mapping[str, Any], model: Model) -> list[str]:
    """Set the sampler up, as `cobaya-run --test` does. Timing a slow theory is left out."""
    samplers = {name: dict(options or {}) for name, options in info["sampler"].items()}
    for name in samplers.keys() & {"mcmc", "polychord"}:
        samplers[name]["measure_speeds"] = False
    try:
        with PythonPath("."):
            get_sampler(samplers, model, packages_path=info.get("packages_path"))
    except (ComponentNotFoundError, ComponentNotInstalledError):
        return [
            f"the sampler {listing(samplers)} is not installed here, so the new run file was tried "
            "without it. Try it with cobaya-run --test where you will run it."
        ]
    return []
