"""Repeat the experiments of Belhadji, Zhu and Marzouk, "On the design of scalable,
high-precision spherical-radial Fourier features". docs/paper.md describes the data and results.
"""

import argparse
import json
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import experiments
from experiments import Point, Study
from figures import Layout, draw
from paper_data import SETTINGS, DataError, load


class Experiment(NamedTuple):
    number: int
    run: Callable[[Study], Iterator[Point]]
    needs: tuple[str, ...]
    layout: Layout

    @property
    def name(self) -> str:
        return f"{self.number}-{self.run.__name__.replace('_', '-')}"


EXPERIMENTS = [
    Experiment(
        1,
        experiments.sphere,
        (),
        Layout("mean squared error", "directions $M_S$", panel_inches=(2.4, 3.2)),
    ),
    Experiment(2, experiments.spherical_rules, ("powerplant",), Layout(panel_inches=(6.0, 4.5))),
    Experiment(3, experiments.radial_rules, ("powerplant",), Layout()),
    Experiment(4, experiments.frobenius, tuple(SETTINGS), Layout()),
    Experiment(4, experiments.spectral, tuple(SETTINGS), Layout("spectral deviation")),
    Experiment(
        5,
        experiments.prediction,
        ("powerplant", "letter", "usps"),
        Layout("R² or accuracy", y_scale="linear"),
    ),
    Experiment(6, experiments.best_radial_rule, (), Layout(columns=3, panel_inches=(3.2, 2.3))),
    Experiment(
        7,
        experiments.diameter,
        (),
        Layout("largest error of an entry", "diameter / σ", panel_inches=(4.2, 3.8)),
    ),
]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    option = parser.add_argument
    option("--data", type=Path, default=Path(), help="the folder of the four .npz files")
    option("--out", type=Path, required=True, help="the folder for the plots and their numbers")
    option("--quick", action="store_true", help="few rows, widths and seeds: a check that it runs")
    option("--only", type=int, nargs="+", choices=range(1, 8), help="the experiments to run")
    option("--replot", action="store_true", help="draw the numbers that are already in --out")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    chosen = [e for e in EXPERIMENTS if not arguments.only or e.number in arguments.only]
    needed = [] if arguments.replot else [name for e in chosen for name in e.needs]
    data = {name: load(arguments.data, name) for name in dict.fromkeys(needed)}
    arguments.out.mkdir(parents=True, exist_ok=True)
    for experiment in chosen:
        start, numbers = time.process_time(), arguments.out / f"{experiment.name}.json"
        if not arguments.replot:
            points = experiment.run(Study(data, arguments.quick))
            numbers.write_text(json.dumps([point._asdict() for point in points], indent=1))
        plot = numbers.with_suffix(".png")
        draw([Point(**point) for point in json.loads(numbers.read_text())], experiment.layout, plot)
        print(f"{plot} ({time.process_time() - start:.0f} CPU seconds)", flush=True)


if __name__ == "__main__":
    try:
        main()
    except (DataError, OSError) as error:
        sys.exit(f"error: {error}")
