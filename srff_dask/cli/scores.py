"""A model's scores as lines."""

from collections.abc import Mapping


def score_lines(scores: Mapping[str, float], rows: str) -> list[str]:
    """`rows` says which they were measured on."""
    heading = f"On {scores['n_rows']:,} {rows}"
    lines = [f"{heading:<34}{'model':>12}{'constant guess':>17}"]
    for name, title, form in (
        ("rmse", "root mean squared error", ".4g"),
        ("mae", "mean absolute error", ".4g"),
        ("r2", "R squared", ".4f"),
        ("deviance", "Poisson deviance", ".4g"),
        ("coverage", "within the 95% interval", ".1%"),
        ("accuracy", "accuracy", ".2%"),
        ("log_loss", "log loss", ".4f"),
    ):
        if name in scores:
            plain = scores.get(f"constant_{name}")
            beside = "" if plain is None else f"{plain:>17{form}}"
            lines.append(f"  {title:<32}{scores[name]:>12{form}}{beside}")
    if count := scores.get("n_unknown_labels"):
        lines.append(
            f"  {count:,} rows have a label that the model has never seen, and no log loss"
        )
    return lines
