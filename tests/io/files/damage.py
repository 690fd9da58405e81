"""Small CSV files with one slip each, and what becomes of them.

Run as a module with a number, it lists the misread ones among that many.
"""

import csv
import io
import math
import random
import re
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

from srff_dask.errors import SrffError, SrffWarning
from tests.io.reading import read

DIALECTS = [(",", "."), (",", "."), (";", ","), (";", "."), ("\t", "."), (" ", "."), ("|", ".")]
STRAYS = ",;\t |.\"'-+#xeO\n\r\0\xa0%$_/:"


@dataclass(frozen=True)
class Sample:
    text: str
    rows: list
    delimiter: str
    decimal: str
    has_header: bool


def damaged(seed):
    rng = random.Random(seed)
    n_rows, width = rng.choice([1, 1, 2, 3, 6, 12]), rng.choice([1, 1, 2, 3, 5])
    (delimiter, decimal), has_header = rng.choice(DIALECTS), rng.random() < 0.6
    decimal, digits = decimal if width > 1 else ".", rng.choice([None, 1, 2, 4])
    rows = [[round(rng.gauss(0, 300), digits) for _ in range(width)] for _ in range(n_rows)]
    lines = [[str(value).replace(".", decimal) for value in row] for row in rows]
    lines = [["temp", "load", "wind", "rain", "flow"][:width]] * has_header + lines
    text = "".join(delimiter.join(line) + "\n" for line in lines)
    at, stray = rng.randrange(len(text)), rng.choice(STRAYS)
    slips = [text[at + 1 :], stray + text[at:], stray + text[at + 1 :], text[at] + text[at:], ""]
    return Sample(text[:at] + rng.choice(slips), rows, delimiter, decimal, has_header)


def as_written(sample):
    """What the text says to one who knows its dialect, or None if it is plainly damaged."""
    text = sample.text.replace("\xa0", " ")
    try:
        table = csv.reader(io.StringIO(text, None), delimiter=sample.delimiter, strict=True)
        lines = [[cell for cell in line if cell or sample.delimiter != " "] for line in table]
        lines = [line for line in lines if "".join(line).strip()][sample.has_header :]
        rows = [[_number(cell, sample.decimal) for cell in line] for line in lines]
    except (csv.Error, ValueError):
        return None
    return rows if len({len(row) for row in rows}) == 1 else None


def _number(cell, decimal):
    value = float(cell.replace("_", "?").replace(decimal, "."))
    if not math.isfinite(value):
        raise ValueError(cell)
    return value


def outcome(sample, path):
    """The rows that are read, or None if the user is refused or told."""
    path.write_bytes(sample.text.encode())
    with warnings.catch_warnings(action="error", category=SrffWarning):
        try:
            return read(path).tolist()
        except (SrffError, SrffWarning):
            return None


def is_sound_otherwise(sample, found):
    """Whether the slip made a sound file of another dialect, which no reader could tell."""
    # Some programs end every row with a delimiter.
    text = re.sub(r"^([^\n]*)[,;|\t]\n\Z", r"\1\n", sample.text)
    lines = [line for line in re.split(r"[\r\n]+", text) if line.strip()]
    for delimiter, decimal in [*DIALECTS, ("\t", ","), (" ", ","), ("|", ",")]:
        for has_header in False, True:
            other = Sample(text, [], delimiter, decimal, has_header)
            heads = lines[0].strip().split(delimiter)
            is_heading = all(re.search("[a-df-z]{2}|^[a-z]+$", head) for head in heads)
            if as_written(other) == found and (is_heading or not has_header):
                return True
    return False


def misread(seeds, folder):
    for sample in map(damaged, seeds):
        found = outcome(sample, folder / "rows.csv")
        if found not in (None, sample.rows, as_written(sample)):
            yield sample, found


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for sample, found in misread(range(int(sys.argv[1])), Path(folder)):
            print(
                "sound" if is_sound_otherwise(sample, found) else "MISREAD",
                repr(sample.text),
                found,
            )
