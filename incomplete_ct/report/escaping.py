"""Labels as text in LaTeX and CSV, whatever characters they hold."""

import re
import unicodedata

_NUMBER = re.compile(r"[+-]?(inf|\d[\d,]*\.?\d*(e[+-]?\d+)?)")
_TEXT = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_SYMBOLS = {
    **dict.fromkeys("≤⩽≦", r"\leq"),
    **dict.fromkeys("≥⩾≧", r"\geq"),
    "≠": r"\neq",
    "≈": r"\approx",
    "±": r"\pm",
    "×": r"\times",
    "÷": r"\div",
    "−": "-",
    "·": r"\cdot",
    "∞": r"\infty",
    "√": r"\surd",
    "→": r"\rightarrow",
    "←": r"\leftarrow",
    "↑": r"\uparrow",
    "↓": r"\downarrow",
    "∑": r"\sum",
    "∈": r"\in",
    "°": r"{}^\circ",
    "′": r"{}^\prime",
    "µ": r"\mu",
    "∆": r"\Delta",
}
# LaTeX has no command for a Greek letter that looks like a Latin one.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def for_latex(text: str) -> str:
    """Write text for LaTeX, with symbols and Greek letters as commands that need no package."""
    return "".join(_TEXT.get(char) or (char if char.isascii() else _command(char)) for char in text)


def _command(char: str) -> str:
    if char in _LIKE_LATIN:
        return _LIKE_LATIN[char]
    if char in _SYMBOLS:
        return rf"\ensuremath{{{_SYMBOLS[char]}}}"
    if greek := re.fullmatch(
        r"GREEK (SMALL|CAPITAL) LETTER (?:FINAL )?(\w+)", unicodedata.name(char, "")
    ):
        letter = greek[2].lower().replace("lamda", "lambda")
        return rf"\ensuremath{{\{letter if greek[1] == 'SMALL' else letter.title()}}}"
    kind = unicodedata.decomposition(char).partition(" ")[0]
    plain = unicodedata.normalize("NFKD", char)
    if kind in ("<super>", "<sub>"):
        return rf"\text{kind[1:-1]}script{{{for_latex(plain)}}}"
    return plain.replace("⁄", "/") if kind == "<fraction>" else char


def for_csv(text: str) -> str:
    """Put a quote before text that a spreadsheet would read as a formula."""
    return f"'{text}" if text[:1] in tuple("=+-@") and not _NUMBER.fullmatch(text) else text
