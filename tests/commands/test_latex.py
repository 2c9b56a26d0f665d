"""Users' labels and names in LaTeX tables."""

import pytest

from covlike_cobaya.commands.latex import as_text, as_upright
from covlike_cobaya.commands.plots.style import as_mathematics


@pytest.mark.parametrize(
    "label",
    [
        r"\Omega_\mathrm{b} h^2",
        r"\log(10^{10} A_\mathrm{s})",
        r"100\theta_{\rm MC}",
        r"\sigma_8/h^{0.5}\,[\mathrm{km\ s^{-1}}]",
        r"\left(\frac{\alpha_\perp}{\alpha_\parallel}\right)",
        r"f_{\%}\{a\}",
    ],
)
def test_ordinary_labels_are_kept(label):
    assert as_mathematics(label) == f"${label}$"


@pytest.mark.parametrize(
    "label",
    [
        r"\input{x}",
        r"\text{\input x}",
        r"\text{\immediate\write18 x}",
        r"\mathrm{\input x}",
        r"\operatorname{\input x}",
        r"\text{^^5cinput x}",
        r"\text{a_b}",
        r"\text{a{b}",
        "a}{b",
        r"a\\b",
        "a\\",
        "a & b",
        "a$ $b",
        "a % b",
        "#1",
        "a\rb",
        "a^b^c",
        "",
    ],
)
def test_a_label_that_could_act_or_break_the_table_is_not_used(label):
    assert as_mathematics(label) is None


def test_names_are_escaped():
    name = "[\\a^^&}\n"
    assert as_text(name) == r"{[}\textbackslash{}a\^{}\^{}\&\} "
    assert as_upright(name) == r"\mathrm{[\ a\ \ \ \}\ }"
