"""Users' names and labels in a LaTeX table, where they must never act as commands."""

import re

#: The commands that a label may use. Each only sets mathematics.
_COMMANDS = """
    alpha beta gamma delta epsilon varepsilon zeta eta theta vartheta iota kappa lambda mu nu xi pi
    varpi rho varrho sigma varsigma tau upsilon phi varphi chi psi omega
    Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega
    rm it bf cal sf tt mathrm mathit mathbf mathcal mathsf mathtt mathbb mathfrak mathscr boldsymbol
    text operatorname hat widehat bar overline tilde widetilde vec dot ddot check breve acute grave
    frac dfrac sqrt sum prod int oint log ln lg exp sin cos tan cot sec csc sinh cosh tanh coth
    arcsin arccos arctan arg deg det dim lim min max sup inf Re Im
    left right langle rangle lfloor rfloor lceil rceil vert Vert mid quad qquad ldots cdots dots
    times cdot div pm mp ast star circ bullet odot oplus ominus otimes dagger ddagger prime wedge
    ell hbar imath jmath infty partial nabla perp bot top parallel angle triangle diamond AA
    sim simeq approx equiv propto le leq ge geq ne neq ll gg lesssim gtrsim in cap cup
    to rightarrow leftarrow leftrightarrow uparrow downarrow
"""
#: After a backslash, these signs give a space or the sign itself.
_SIGNS = " ,:;!_{}|%"
_AFTER_A_BACKSLASH = {*_COMMANDS.split(), *_SIGNS}

#: How to write, in LaTeX's text, each character that has a meaning there.
_ESCAPES = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}"}
_ESCAPES |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_ESCAPES |= {character: "\\" + character for character in "&%$#_{}"}
# At the start of a row, these would belong to the \\ that ends the row before.
_ESCAPES |= {"[": "{[}", "*": "{*}"}


def is_plain_mathematics(label: str) -> bool:
    """Whether a label between dollars stays in its cell, and does nothing but set a formula.

    That Matplotlib can draw it does not show this, for Matplotlib does not look inside \\text.
    """
    # LaTeX reads ^^5c as a backslash, and \text may hold no mathematics.
    if not label.isprintable() or "^^" in label or re.search(r"\\text\s*\{[^}]*[\\^_]", label):
        return False
    depth = 0
    for token in re.findall(r"\\[a-zA-Z]+|\\?.", label):
        if token.startswith("\\") and token[1:] not in _AFTER_A_BACKSLASH:
            return False
        depth += {"{": 1, "}": -1}.get(token, 0)
        if depth < 0 or token in ("$", "%", "&", "#"):
            return False
    return depth == 0


def as_text(name: str) -> str:
    """A name as LaTeX prints it outside mathematics."""
    return _on_one_line(name).translate(str.maketrans(_ESCAPES))


def as_upright(name: str) -> str:
    """A name as both LaTeX and Matplotlib print it inside mathematics."""
    # LaTeX gives all of these characters a meaning. A backslash undoes it only for the second set.
    blanked = re.sub(r"[\\^~&]", " ", _on_one_line(name))
    escaped = re.sub(r"([_%$#{} ])", r"\\\1", blanked)
    return rf"\mathrm{{{escaped}}}"


def _on_one_line(name: str) -> str:
    return "".join(character if character.isprintable() else " " for character in name)
