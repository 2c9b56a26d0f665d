"""Loading a run file and building its model."""

import pytest

from covlike_cobaya import InputError
from covlike_cobaya.commands.run_file import load_run
from covlike_cobaya.diagnostics.parallel import Evaluator


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot read the run file"),
        (b"# nothing\n", "is empty"),
        (b"likelihood: {a: [}\n", "not valid YAML"),
        (b"\xff\xfe\x00", "not UTF-8"),
        (b"- a\n- b\n", "must hold blocks"),
        (b"params: {x: 1}\n", "has no likelihood"),
        (b"likelihood: [one]\n", "must map names"),
        (b"likelihood: {one: }\npriors: {a: 1}\n", "Did you mean 'prior'"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, content, message):
    if content is not None:
        (tmp_path / "run.yaml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_run(tmp_path / "run.yaml")


def test_a_pickle_is_never_opened(tmp_path):
    with pytest.raises(InputError, match="must end in"):
        load_run(tmp_path / "run.dill_pickle")


def test_the_model_finds_local_classes_and_writes_nothing(tmp_path):
    (tmp_path / "local_parabola.py").write_text(
        "from cobaya import Likelihood\n"
        "class Parabola(Likelihood):\n"
        "    params = {'x': None}\n"
        "    def logp(self, x, **_): return -x * x\n"
    )
    (tmp_path / "run.yaml").write_text(
        "likelihood: {local_parabola.Parabola: }\nparams: {x: [0, 4]}\n"
        "sampler: {absent_sampler: }\noutput: chains/run\n"
    )
    with Evaluator(load_run(tmp_path / "run.yaml")) as run:
        assert run.model.loglike([3])[0] == -9
    assert not list(tmp_path.glob("chains*"))
