"""The comparison finds every difference, and lets through only what its tables list."""

from pins import compare

OLD = {"fit": {"chi2": 2.0, "dof": 3}, "sigma": [0.1, 0.2], "passed": True, "notes": ["a"]}


def differences(**changes):
    return list(compare.differences(OLD, OLD | changes, "folder/case:"))


def test_rounding_wording_and_new_keys_are_no_differences():
    assert differences(sigma=[0.1, 0.2 + 1e-9], notes=["b", "c"], extra=1) == []


def test_every_difference_is_listed():
    assert differences(fit={"chi2": None}, sigma=[0.1, 0.2001], passed=False) == [
        "folder/case:fit.chi2 was 2.0 and is None",
        "folder/case:fit.dof is gone",
        "folder/case:sigma.1 was 0.2 and is 0.2001",
        "folder/case:passed was True and is False",
    ]


def test_a_value_that_was_moved_must_keep_its_key(monkeypatch):
    monkeypatch.setattr(compare, "MOVED", {"A reason.": ["*/case:fit"]})
    assert differences(fit={"chi2": 5.0}) == ["folder/case:fit.dof is gone"]
