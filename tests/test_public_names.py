"""The options and flags that run files and scripts rely on. Never take from these lists.

The names that Python programs rely on are in pins/public_api.txt.
"""

import re

import pytest
import yaml
from cobaya.input import get_default_info
from support import CLASSES, ROOT, run_tool

import covlike_cobaya
from covlike_cobaya.commands.main import build_parser

#: Each class's options in 0.1. Chains of that release hold no others, so later ones do not go here.
FORM_OPTIONS = """
    path data simulations covariance n_sims covariance_scale select model n_params region_dim
    normalized chi2_param templates known_covariance covariance_prior compression mean cov
    input_params_prefix stop_at_error
"""
FIRST_OPTIONS = dict.fromkeys(CLASSES.values(), FORM_OPTIONS) | {
    "Corrected": """
        wraps form n_sims n_data hartlap_applied logp_offset wrapped_options n_params region_dim
        chi2_param
    """,
    "Reweighted": "form n_params region_dim from_form n_sims n_data logp_offset",
    "HyperparameterMatrix": """
        datasets dataset_labels form alpha_prefix marginalize_alpha ignore_cross_covariance path
        data simulations covariance n_sims covariance_scale select model n_params normalized
        chi2_param stop_at_error
    """,
    "EmulatedCovariance": """
        emulator model weights_param path data select normalized chi2_param stop_at_error
    """,
}
FLAGS = {
    "demo": "--force --json",
    "check": """
        --level --measure-at --splits --seed --jobs --plot --no-plot --force --json
    """,
    "mocks": """
        --truth --method --max-mocks --seed --jobs --output --plot --no-plot --force --json
    """,
    "calibrate": """
        --likelihood --output --export --approximate --seed --jobs --plot --no-plot --force --json
    """,
    "plan": """
        --n-data --n-params --percent --n-sims --plot --no-plot --force --json
    """,
    "reweight": """
        --likelihood --to --n-params --region-dim --suffix --skip --force --from --n-sims
        --n-data --logp-offset --plot --latex --params --json
    """,
    "evidence": "--seed --live-points --output --force --jobs --json",
    "design": "--range --n-points --seed --output --force --json",
    "train": "--output --best-fit --no-progress --force --json",
    "validate": "--plot --no-progress --force --json",
}


@pytest.mark.parametrize("name", FIRST_OPTIONS)
def test_options_stay_and_new_ones_let_old_chains_resume(name):
    cls, first = getattr(covlike_cobaya, name), set(FIRST_OPTIONS[name].split())
    options = set(yaml.safe_load(get_default_info(cls, return_yaml=True)))
    assert first <= options
    # Cobaya compares a run's options with the chain's, and for a class given as an object it
    # makes no exception. So a later option must be absent from them unless it is set.
    assert not (options - first) & set(get_default_info(cls))


@pytest.mark.parametrize("name", FIRST_OPTIONS)
def test_every_option_is_explained_and_every_paper_has_an_entry(name):
    cls = getattr(covlike_cobaya, name)
    text = get_default_info(cls, return_yaml=True, yaml_expand_defaults=False)
    explained = re.findall(r"^#.*\n(\w+):", text, re.M)
    assert set(explained) >= set(FIRST_OPTIONS[name].split())
    for key in re.findall(r"\\cite\{(\w+)\}", cls.get_desc()):
        assert f"{{{key}," in cls.get_bibtex()


@pytest.mark.slow
def test_cobaya_doc_and_bib():
    assert "n_params:" in run_tool("cobaya-doc", "covlike_cobaya.MatchingPrior").stdout
    assert "2108.10402" in run_tool("cobaya-bib", "covlike_cobaya.MatchingPrior").stdout


@pytest.mark.parametrize("command", FLAGS)
def test_flags_stay(command, capsys):
    with pytest.raises(SystemExit):
        build_parser(command).parse_args([command, "--help"])
    assert set(re.findall(r"--[\w-]+", capsys.readouterr().out)) >= set(FLAGS[command].split())


def test_citation_file_names_the_version_and_every_class_with_a_paper():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert citation["version"] == covlike_cobaya.__version__
    scopes = " ".join(reference["scope"] for reference in citation["references"])
    assert [name for name in FIRST_OPTIONS if name not in scopes and name != "Gaussian"] == []
