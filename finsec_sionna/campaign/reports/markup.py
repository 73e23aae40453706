"""Users' text in Markdown and in LaTeX, where it must stay text."""

import re
import unicodedata
import warnings

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
_MATH = dict(zip(map(chr, range(0x3B1, 0x3CA)), _GREEK.split(), strict=True))
_MATH |= dict(zip("ΓΔΘΛΞΠΣΦΨΩ", _CAPITALS.split(), strict=True))
_MATH |= {"≤": "le", "≥": "ge", "≈": "approx", "±": "pm", "×": "times", "·": "cdot", "→": "to"}
_MATH |= {"∞": "infty", "µ": "mu"}
_LATEX = {char: f"$\\{name}$" for char, name in _MATH.items() if name != "omicron"}
_LATEX |= {char: "\\" + char for char in "#$%&_{}"}
# After the \\ that ends a row, a bare [ or * would be read as its option.
_LATEX |= {char: "{" + char + "}" for char in "[*"}
_LATEX |= {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
}
# What pdfLaTeX sets without a package, beside ASCII: most Latin letters, and some punctuation.
_LATIN = re.compile(r"[ -~À-ÖØ-öø-ž°§–—‘’“”…€]")
_BUT = "ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų"


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|$~&#@]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", _on_one_line(text))


def latex_text(text: str) -> str:
    """A character that pdfLaTeX cannot set is written as its code point, with a warning."""
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", _on_one_line(text))))
    return re.sub("-(?=-)", "-{}", escaped)  # or two would become a dash


def _latex_character(char: str) -> str:
    if char in _LATEX or (_LATIN.fullmatch(char) and char not in _BUT):
        return _LATEX.get(char, char)
    code = f"U+{ord(char):04X}"
    warnings.warn(f"pdfLaTeX cannot set {char!r}, so the table has ({code})", stacklevel=1)
    return f"({code})"


def _on_one_line(text: str) -> str:
    return " ".join(text.split())
