"""Text cells as people write them: words for a gap, amounts, and one value in many spellings."""

import math
import re
import unicodedata
from collections.abc import Iterable

from srff_dask.tables.categories import value_spelling

_GAP_WORDS = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "\\n"}
_GAP_WORDS |= {"none", "nil", "missing", "?", "-", "--", "–", "—", ".", ".."}
_TRUTHS = {"true": 1.0, "false": 0.0}
_CURRENCY = "[$€£¥₹]"
# As East Asian keyboards type them. Unicode's own folding would also turn 10² into 102.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_LEADING_ZERO = re.compile(r"0[0-9]+")


def _amount_pattern(group: str, point: str) -> re.Pattern[str]:
    whole = rf"[0-9]{{1,3}}(?:[{group}' \u00a0\u202f][0-9]{{3}})+|[0-9]+"
    return re.compile(
        rf"(?P<sign>[-+−]?)(?:{_CURRENCY} ?)?(?P<inner>-?)(?P<whole>{whole})?"
        rf"(?:[{point}](?P<part>[0-9]*))?(?P<power>[eE][-+]?[0-9]+)?(?:\s?(?:%|{_CURRENCY}))?"
    )


_AMOUNTS = {False: _amount_pattern(",", "."), True: _amount_pattern(".", ",")}


def is_gap_word(text: str) -> bool:
    return text.strip().lower() in _GAP_WORDS


def has_leading_zeros(texts: Iterable[str]) -> bool:
    """Whether some are whole numbers such as 007, which are codes rather than amounts."""
    return any(_LEADING_ZERO.fullmatch(text.strip()) for text in texts)


def amount(text: str, has_decimal_comma: bool = False) -> float | None:
    """The number in "1.5", "$1,200" or "12%"; NaN for a word for a gap; None for any other."""
    text = text.strip().translate(_FULL_WIDTH)
    if text[:1] == "(" and text[-1:] == ")" and text.count("(") == 1:  # a debit, in accounts
        debit = amount(text[1:-1], has_decimal_comma)
        return debit and -debit
    if not has_decimal_comma and "_" not in text:
        try:
            return float(text)
        except ValueError:
            pass
    found = _AMOUNTS[has_decimal_comma].fullmatch(text)
    if found is None or not (found["whole"] or found["part"]):
        return math.nan if is_gap_word(text) else _TRUTHS.get(text.lower())
    whole = re.sub("[^0-9]", "", found["whole"] or "0")
    value = float(f"{whole}.{found['part'] or 0}{found['power'] or ''}")
    return -value if found["sign"] in ("-", "−") or found["inner"] else value


def folded(text: str) -> str:
    """One spelling for all paddings and cases, for 1, 1.0 and 01, and for True and 1."""
    plain = text if text.isascii() else unicodedata.normalize("NFKC", text)
    plain = " ".join(plain.split()).casefold()
    return value_spelling(plain) or plain
