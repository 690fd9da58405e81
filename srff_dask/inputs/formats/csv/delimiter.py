"""Which character separates the cells."""

import re
from collections import Counter
from collections.abc import Sequence

from srff_dask.errors import SrffError
from srff_dask.inputs.formats.csv.records import SPACES, split_cells, unquoted

_NAMED = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
# Any notation: which mark is the decimal one is settled later.
NUMBER_TEXT = (
    "(?i)[-+−]?[.,]?[0-9]+(?:[.,'’\xa0\u202f ][0-9]+)*[.]?(?:e[-+−]?[0-9]+)?|true|false"
    "|[-+]?[0-9]*[.][0-9]+d[-+]?[0-9]+|[-+]?[0-9]+[.]d[-+]?[0-9]+"
)
_NUMBER = re.compile(NUMBER_TEXT)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def given_delimiter(given: str) -> str:
    delimiter = _NAMED.get(given, given)
    is_sign = len(delimiter) == 1 and delimiter.isascii() and not delimiter.isalnum()
    if not is_sign or delimiter in '\0\r\n".+-':
        raise SrffError(
            "--delimiter must be tab, space or one ASCII character that is no part of a number, "
            f"such as ';'; got {given!r}"
        )
    return delimiter


def detect_delimiter(lines: Sequence[str], decimal: str | None) -> str:
    """The delimiter that finds the most digits in numbers, in rows of one width."""
    present = [mark for mark in ",\t;|" if any(mark in line for line in lines)]
    scores = {mark: _score(lines, mark) for mark in present}
    if decimal == "," and not any(scores.get(mark) for mark in "\t;|"):
        scores = {";": _score(lines, ";", least_width=1), **scores}
    # Text and dates hold spaces, so spaces count only where nothing surer does.
    if not any(scores.get(mark) for mark in present if mark != ","):
        scores[SPACES] = _score(lines, SPACES)
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    return max(present, key=lambda mark: sum(mark in line for line in lines), default=",")


def _score(lines: Sequence[str], delimiter: str, least_width: int = 2) -> int:
    rows: Counter[int] = Counter()
    digits: Counter[int] = Counter()
    for line in lines:
        cells = split_cells(line, delimiter)
        numbers = [cell for cell in map(unquoted, cells) if is_number(cell)]
        if delimiter == SPACES and any("," in c and c[0] != '"' for c in set(cells) - {*numbers}):
            continue
        if numbers:
            rows[len(cells)] += 1
            # A space is rarer inside a number than between two.
            digits[len(cells)] += sum(len(re.sub(r"\W", "", n)) - n.count(" ") for n in numbers)
    width = max(rows, key=lambda width: (rows[width], width), default=0)
    return digits[width] if width >= least_width else 0
