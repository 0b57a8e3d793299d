"""A report in a few plain lines."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from ..._estimators.gradient import Estimate
from ..._table import Table

if TYPE_CHECKING:
    from .report import SensitivityReport

_MOST_LABELS = 6


def _moves(label: str, effect: float, stderr: float) -> str:
    """An error too small to reach the last digit is left out."""
    return f"moves {label} by {effect:+.2g}" + f" ± {stderr:.1g}" * (stderr > abs(effect) / 100)


def _first(title: str, rank: Callable[..., Table], change: str) -> Iterator[str]:
    try:
        rows = rank(count=1).rows
    except (ValueError, RuntimeError) as error:
        yield f"  {title}: no answer. {error}"
        return
    for name, row in rows.items():
        moves = _moves(row["moves"], row["effect"], row["effect_se"])
        yield f"  {title}: {change.format(name, **row)} {moves}"


def lines(report: SensitivityReport) -> Iterator[str]:
    run = report.chains._run
    yield from report._doubts
    yield "What moves a posterior mean most, in its standard deviations and to first order:"
    for name, (value, stderr) in (("prior", report._prior), ("likelihood", report._likelihood)):
        top = report._ranking(Estimate(value[:, None], stderr[:, None]), None)
        moves = _moves(top.labels[0], top.effect[0], top.stderr[0])
        yield f"  {name.title()}: counting it twice {moves}"
    yield from _first(
        "Hyperparameter", report.rank_hyperparameters, "{0} (now {value:.3g}) {change}"
    )
    yield from _first("Observation", report.rank_observations, "leaving out {0}")
    if conflicts := report.conflicts:
        more = f" and {len(conflicts) - _MOST_LABELS} more" * (len(conflicts) > _MOST_LABELS)
        yield f"Prior and data conflict in {', '.join(conflicts[:_MOST_LABELS])}{more}."
    elif run.doubt is None:
        yield "No mean shows a conflict between prior and data."
