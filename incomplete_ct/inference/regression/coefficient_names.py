"""Reading the names that patsy gives coefficients, such as "C(stage)[T.3]:age"."""

import re
from collections.abc import Hashable

from incomplete_ct.data.factor import Factor
from incomplete_ct.data.formula import Term

# A factor's code, which may have nested brackets, and then any level.
_FACTOR = re.compile(r"((?:[^\[:(]|\((?:[^()]|\([^()]*\))*\))+)(?:\[(.*?)\](?=:|$))?")
# A code that only says how to take one column.
_COLUMN = re.compile(r"""(?:(?:C|I|Q|cr|cc|bs)\()+(?:(\w+)|["'](.*?)["'])\)*(?:,.*)?\)""")


def _column(code: str) -> str:
    found = _COLUMN.fullmatch(code)
    return (found[1] or found[2]) if found else code


def term_of(label: Hashable) -> Term:
    """Give the factors of a coefficient; a multinomial logit's label has its level first."""
    text = str(label[-1] if isinstance(label, tuple) else label)
    return tuple(Factor(_column(match[1]), match[1]) for match in _FACTOR.finditer(text))


def readable(label: Hashable) -> str:
    """Write each factor that has a treatment coding as in "stage=3"."""

    def plain(match: re.Match[str]) -> str:
        code, level = match[1], match[2] or ""
        return f"{_column(code)}={level[2:]}" if level.startswith("T.") else match[0]

    return _FACTOR.sub(plain, str(label))
