"""How often the monitor calls a window unusual, and the check of new rows warns: rightly or not.

The constants of srff_dask/drift/usual.py were chosen on the series of --development. The figures in
the docs come from the real tables and from other series, which --development never sees.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import srff_dask as srff
from benchmarks.datasets import raw_table
from benchmarks.measure import parser, print_table
from srff_dask.preprocessing.encoding import READINGS, read_whole
from srff_dask.rules.novelty import RowCheck
from srff_dask.rules.rule import encoding_of

LIGHT = {"n_features": 64, "effort": "none", "method": "orf"}
PERIODS = {"1D": "D", "1W": "W", "1M": "M"}
OTHER_TABLES = "abalone adult ames bank_marketing concrete cpu_act hpc_jobs magic_telescope phoneme"


class Case(NamedTuple):
    """A table with a column "when", the time at which its live rows start, and their windows."""

    name: str
    table: pd.DataFrame
    start: str
    every: str


def series(seed: int, days: int, per_day: int) -> pd.DataFrame:
    """Return columns with seasons, weather that lasts for days, holidays and slow growth."""
    rng, n = np.random.default_rng(seed), days * per_day
    day = np.arange(n) / per_day
    when = pd.Timestamp("2021-01-01") + pd.to_timedelta(day, "D")

    def weather(lasts: float) -> np.ndarray:
        kept = np.exp(-1 / (per_day * lasts * rng.uniform(0.5, 2)))
        return lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.normal(size=n))

    def season() -> np.ndarray:
        return rng.uniform(0.5, 1.5) * np.sin(2 * np.pi * (day / 365.25 + rng.random()))

    clouds, shop = weather(1) + 0.5 * season(), rng.zipf(1.3, n) % 300
    return pd.DataFrame(
        {
            "when": when,
            "temp": 12 + 9 * season() + 3 * np.sin(2 * np.pi * day) + 3 * weather(3),
            "pressure": 1013 + 8 * weather(4),
            "rain": np.maximum(clouds - 1, 0) * rng.exponential(2, n),
            "price": np.exp(3 + 0.1 * season() + 0.1 * weather(10) + rng.normal(0, 0.5, n)),
            "visits": rng.poisson(20 * np.exp(0.3 * season() + 0.1 * day / 365 + 0.2 * weather(2))),
            "sensor": np.where(weather(0.5) > 1.7, np.nan, 5 + weather(1) + rng.standard_t(3, n)),
            "meter": np.cumsum(rng.exponential(size=n)) + rng.normal(0, 50, n),
            "holiday": np.isin(when.dayofyear, rng.integers(1, 366, 8)).astype(int),
            "weekday": when.dayofweek,
            "sky": np.array(["clear", "cloudy", "wet"])[np.digitize(clouds, [0, 1])],
            "shop": [f"shop {i}" for i in shop],
        }
    )


def made_up(seeds: range) -> Iterator[Case]:
    for seed in seeds:
        yield Case("made up, after two years", series(seed, 1095, 12), "2023", "1M")
        yield Case("made up, after a year", series(seed + 100, 730, 12), "2022", "1M")
        yield Case("made up, after a year", series(seed + 200, 550, 24), "2022", "1W")
        yield Case("made up, after a year", series(seed + 300, 420, 48), "2022", "1D")


def in_order(name: str) -> pd.DataFrame:
    """Return all rows of a raw table as they are stored, without the target."""
    return pd.concat(raw_table(name)).sort_index().drop(columns="target")


def real() -> Iterator[Case]:
    bikes = in_order("bike_hourly").rename(columns={"dteday": "when"})
    flights = in_order("nyc_flights")
    flights = flights.rename(columns={"time_hour": "when"})
    for every in "1M", "1W", "1D":
        yield Case("bike_hourly, after a year", bikes, "2012", every)
    for every in "1M", "1W", "1D":
        yield Case("nyc_flights, after six months", flights, "2013-07", every)


def recoded(column: pd.Series) -> pd.Series:
    """Return the column with its commoner categories, in half of the rows or more, renamed."""
    shares = column.value_counts(normalize=True)
    return column.mask(column.isin(shares.index[shares.cumsum() - shares < 0.5]), column + "_2")


def measurements(table: pd.DataFrame) -> list[str]:
    return [name for name in table.select_dtypes("number") if table[name].nunique() > 31]


def texts(table: pd.DataFrame) -> list[str]:
    return [name for name in table if pd.api.types.is_string_dtype(table[name])]


# Each fault has the columns that it may strike, and what it makes of one.
FAULTS: dict[str, tuple[Callable[..., list[str]], Callable[..., Any]]] = {
    "× 1,000": (measurements, lambda column: column * 1000),
    "÷ 100": (measurements, lambda column: column / 100),
    "× 1.8 + 32": (measurements, lambda column: column * 1.8 + 32),
    "× 2.2": (measurements, lambda column: column * 2.2),
    "emptied": (lambda table: measurements(table) + texts(table), lambda c: c.mask(c == c)),
    "recoded": (texts, recoded),
}


def windows_of(case: Case) -> list[pd.DataFrame]:
    live = case.table[case.table["when"] >= case.start]
    return [rows for _, rows in live.groupby(live["when"].dt.to_period(PERIODS[case.every]))]


def monitored(case: Case, most: int) -> np.ndarray:
    """Return the hits and the trials: with nothing wrong, by p-value too, and then of each fault.

    A fault is a hit if its window is unusual and its column comes first.
    """
    windows, rng = windows_of(case), np.random.default_rng(0)
    old = case.table[case.table["when"] < case.start]
    reference = srff.fit_reference(old, by="when", every=case.every, **LIGHT)

    def results(parts: list[pd.DataFrame]) -> list[Any]:
        return list(srff.monitor(reference, pd.concat(parts), "when", case.every).values())

    calm = results(windows)
    found = [[one.is_unusual for one in calm], [one.p_value <= 0.01 for one in calm]]
    some = [windows[i] for i in np.sort(rng.permutation(len(windows))[:most])]
    for columns, change in FAULTS.values():
        # A column that is all zeros or all missing in a window has no unit to change.
        names = [
            rng.choice([n for n in columns(old) if rows[n].replace(0, np.nan).notna().any()])
            for rows in some
        ]
        struck = results([w.assign(**{n: change(w[n])}) for w, n in zip(some, names, strict=True)])
        pairs = zip(struck, names, strict=True)
        found.append([one.unusual_columns[:1] == (name,) for one, name in pairs])
    return np.array([[sum(own), len(own)] for own in found])


def monitor(options: Any) -> None:
    seeds = range(1000, 1004) if options.development else range(3)
    cases = [*made_up(seeds), *(() if options.development else real())]
    totals: dict[tuple[str, str], Any] = {}
    for case in cases[:1] if options.quick else cases:
        key = case.name, case.every
        totals[key] = totals.get(key, 0) + monitored(case, 2 if options.quick else 18)
    rows = ((*key, *(f"{a}/{b}" for a, b in counts)) for key, counts in totals.items())
    print_table(("Series", "Windows", "Unusual", "p ≤ 0.01", *FAULTS), rows)


def new_rows(options: Any) -> None:
    """Fit on the first rows, and check each later day, or each later twentieth of a table."""
    cases = {}
    for case in [*made_up(range(1))][3:] if options.quick else [*real()][2::3]:
        for days in 30, 180:
            start = case.table["when"].min() + pd.Timedelta(days=days)
            later = windows_of(case._replace(start=start))
            name = f"{case.name.partition(',')[0]}, after {days} days"
            cases[name] = [(case.table[case.table["when"] < start], later)]
    for name in () if options.quick else OTHER_TABLES.split():
        table = in_order(name)
        parts = [table.iloc[rows] for rows in np.array_split(np.arange(len(table)), 20)]
        cases.setdefault("nine other tables, by row", []).append((pd.concat(parts[:5]), parts[5:]))
    rows = []
    for name, splits in cases.items():
        for is_prepared in True, False:
            counts = sum(checked(old, later, is_prepared) for old, later in splits)
            cells = (f"{a}/{b}" if b else "" for a, b in counts)
            rows.append((name, "prepared" if is_prepared else "plain", *cells))
    print_table(("Table", "Rule", "False alarms", "× 1,000", "÷ 100", "emptied", "recoded"), rows)


def checked(old: pd.DataFrame, later: list[pd.DataFrame], is_prepared: bool) -> np.ndarray:
    """Return the warnings and the batches: with nothing wrong, and then with each fault."""
    numbers = list(old.select_dtypes("number").dropna(axis=1))
    old = old if is_prepared else old[numbers]
    rule = srff.fit_rule(old, prepare=is_prepared, **LIGHT)
    check, encoding, rng = RowCheck(rule), encoding_of(rule), np.random.default_rng(0)
    encoding = encoding.in_form(READINGS) if is_prepared else encoding

    def named(rows: pd.DataFrame) -> list[str]:
        faults = check.faults(check.count(read_whole(rows, encoding)[0]))
        return [name for names in faults.values() for name in names]

    found = [[bool(named(rows)) for rows in later]]
    for fault in "× 1,000", "÷ 100", "emptied", "recoded":
        columns, change = FAULTS[fault]
        # A plain rule refuses a missing value outright.
        names = columns(old) if is_prepared or fault != "emptied" else []
        some = later[:: 1 + len(later) // 30] if names else []
        pairs = ((rows, rng.choice(names)) for rows in some)
        found.append([n in named(rows.assign(**{n: change(rows[n])})) for rows, n in pairs])
    return np.array([[sum(own), len(own)] for own in found])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (monitor, new_rows)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=parts, action="append", help="by default, both")
    arguments.add_argument("--development", action="store_true", help="the series for tuning")
    given = arguments.parse_args()
    warnings.simplefilter("ignore", srff.SrffWarning)
    for part in given.only or parts:
        parts[part](given)
