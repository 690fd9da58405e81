"""This module holds the command `info`."""

from dataclasses import asdict
from typing import Any

import click

from srff_dask.cli import options
from srff_dask.cli.command import Command, Report


@click.command(cls=Command)
@click.argument("path")
@options.storage_option
def info(path: str, storage_options: dict[str, Any]) -> Report:
    """Describe a feature store, or a saved rule, model or reference.

    \b
    Example:
      srff-dask info features.zarr
    """
    from srff_dask.cli.models import describe_model
    from srff_dask.io.archive import read_archive
    from srff_dask.jobs.inspecting import status
    from srff_dask.rules.rule import describe_rule, rule_values
    from srff_dask.store.folder import open_folder
    from srff_dask.store.metadata import read_header
    from srff_dask.store.reading import load_rule

    place = options.place_of(path, storage_options)
    folder, remedy = open_folder(place), "name a feature store, a saved rule or a saved model"
    header = None if place.is_local and folder.is_file() else read_header(folder)
    # Rules, models and references are all archives. The keys of the notes tell which one this is.
    notes = read_archive(place, "rule", remedy)[0] if not header and folder.is_file() else {}
    if "reference_rule" in notes:
        from srff_dask.cli.drift import describe_reference
        from srff_dask.drift.reference import load_reference

        reference = load_reference(place)
        values, line = describe_reference(reference)
        rule, values, lines = reference.rule, {"kind": "reference", **values}, [f"{place}: {line}"]
    elif "model_rule" in notes:
        from srff_dask.models.model import load_model

        model = load_model(place)
        rule, (values, model_lines) = model.rule, describe_model(model, "held-out rows")
        values = {"kind": "model", "targets": model.targets, **values}
        what = model.task if model.classes is None else f"{len(model.classes):,} classes"
        lines = [f"{place}: a model for {what}", *model_lines]
    elif header:
        rule, layout, found = load_rule(place), header.layout, status(place)
        kept = {column.name: column.dtype for column in header.kept}
        values = {"kind": "store", "complete": found.complete, **asdict(layout), "kept": kept}
        values["n_partitions"] = found.n_partitions
        lines = [
            f"{place}: {'a complete' if found.complete else 'an unfinished'} store, "
            f"{layout.n_rows:,} rows of {layout.n_features:,} {layout.dtype} features"
            + ("" if found.n_partitions is None else f" in {found.n_partitions:,} partitions")
        ]
        if kept:
            lines.append("Kept: " + ", ".join(f"{name!r} ({t})" for name, t in kept.items()))
    else:
        rule = load_rule(place)
        values, lines = {"kind": "rule"}, [f"{place}: a rule for {rule.n_features:,} features"]
    values = {"path": str(place), "n_features": rule.n_features, **values, **rule_values(rule)}
    return Report(values, [*lines, describe_rule(rule)])
