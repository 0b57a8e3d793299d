"""matplotlib figures, from the extra ``plot``. Each takes ``ax=`` and returns the axes."""

from __future__ import annotations

import collections.abc as _abc
import typing as _typing

import torch as _torch

from . import _errors, _summary
from ._chains import Chains as _Chains
from ._estimators.quantiles import check_probabilities as _check_probabilities
from ._target.layout import Layout as _Layout
from ._target.model import Model as _Model
from ._target.rejection import within_support as _within_support
from .proposals import RandomWalk as _RandomWalk
from .proposals._jump import without_jump as _without_jump

_pyplot = _errors.import_extra("matplotlib.pyplot", "plot")
_Axes = _typing.Any

__all__ = [
    "alternatives",
    "hyperparameters",
    "influence",
    "intervals",
    "meeting_times",
    "proposal",
    "sensitivity",
    "tuning",
]

# Okabe and Ito's palette, which is safe under colour blindness. Markers and dashes differ too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS, _DASHES = "os^Dv", ("-", "--", "-.", ":")
_MOST_PANELS = 40


def _axes(ax: _Axes, width: float = 6.0, height: float = 3.4) -> _Axes:
    if ax is None:
        _, ax = _pyplot.subplots(figsize=(width, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def alternatives(
    chains: _Chains,
    *,
    chain: int = 0,
    coordinate: int = 0,
    steps: int = 80,
    count: int = 4,
    ax: _Axes = None,
) -> _Axes:
    """The first ``steps`` of one primal chain, with ``count`` of its longer alternatives.

    ``coordinate`` indexes the flat state, which for a Pyro model is unconstrained.
    """
    run = chains._run
    for name, value, size in (
        ("chain", chain, run.tape.chains),
        ("coordinate", coordinate, run.tape.dim),
    ):
        if _errors.check_count(name, value, minimum=0) >= size:
            raise ValueError(f"{name} must be below {size}, but it is {value}.")
    steps = min(_errors.check_count("steps", steps), run.tape.steps)
    paths = _summary.alternative_paths(run, chain, steps, _errors.check_count("count", count))

    ax = _axes(ax, 7.0)
    primal = run.tape.states[chain, : steps + 1, coordinate].tolist()
    ax.plot(primal, color="black", linewidth=2, label="primal chain", zorder=3)
    for index, (first, states, met) in enumerate(paths):
        colour, values = _COLOURS[index % len(_COLOURS)], states[:, coordinate].tolist()
        ax.plot(range(first, first + len(values)), values, "--", color=colour, linewidth=1.5)
        ax.plot(first, values[0], "o", color=colour, markerfacecolor="white", zorder=4)
        if met:
            ax.plot(first + len(values) - 1, values[-1], "D", color=colour, zorder=4)
    ax.plot([], "--", color="grey", label="alternative")
    ax.plot([], "o", color="grey", markerfacecolor="white", label="branch point")
    ax.plot([], "D", color="grey", label="meeting")
    ax.set(xlabel="step", ylabel=run.density.layout.labels()[coordinate], xlim=(-1, steps + 1))
    ax.legend(ncols=4, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def meeting_times(chains: _Chains, *, label: str | None = None, ax: _Axes = None) -> _Axes:
    """The share of alternatives still apart after each number of steps.

    A straight line is the geometric tail that the theory asks for. Call it again with the same
    ``ax`` to compare runs.
    """
    times = _summary.meeting_times(chains._run)
    if times is None:
        raise RuntimeError(
            "No alternative was followed before log_prob changed. Plot before optimiser.step()."
        )
    counts = times[times >= 0].bincount(minlength=2)
    apart = 1 - counts.cumsum(0) / max(len(times), 1)
    ax = _axes(ax)
    index = len(ax.lines)
    style = {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}
    ax.step(
        range(len(apart)),
        apart.where(apart > 1e-7, _torch.nan).tolist(),
        where="post",
        label=label,
        **style,
    )
    ax.set(xlabel="steps since the branch point", ylabel="share not yet met", yscale="log")
    if label is not None:
        ax.legend(frameon=False)
    return ax


def sensitivity(
    *reports: _typing.Any,
    labels: _abc.Sequence[str] | None = None,
    sites: _abc.Iterable[str] | None = None,
    power: str = "prior",
    ax: _abc.Sequence[_Axes] | None = None,
) -> _Axes:
    """Posterior means with 95% intervals, beside their sensitivities with two standard errors.

    ``reports`` come from ``torchdmh.pyro.sensitivity``. ``ax``, like the result, is a pair of axes.
    """
    _errors.check_choice("power", power, ("prior", "likelihood"))
    if not reports or (labels is not None and len(labels) != len(reports)):
        raise ValueError("sensitivity needs at least one report and, with labels=, one label each.")
    chosen = None if sites is None else [sites] if isinstance(sites, str) else list(sites)
    tables = [report._columns(power, chosen) for report in reports]
    names = list(dict.fromkeys(name for table in tables for name in table))
    if ax is None:
        size = (9, 1.4 + 0.16 * len(names) * (1 + len(reports)) * 2 / 3)
        _, ax = _pyplot.subplots(1, 2, sharey=True, figsize=size, layout="constrained")
    elif not hasattr(ax, "__len__") or len(ax) != 2:
        raise ValueError("ax must be a pair of axes, as from plt.subplots(1, 2).")
    left, right = map(_axes, ax)
    for index, table in enumerate(tables):
        rows = [names.index(name) + 0.32 * (index - (len(tables) - 1) / 2) for name in table]
        mean, low, high, slope, error = zip(*table.values(), strict=True)
        colour, marker = _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)]
        name = labels[index] if labels else f"report {index + 1}"
        left.hlines(rows, low, high, color=colour)
        left.plot(mean, rows, marker, color=colour, markersize=4)
        right.errorbar(
            slope,
            rows,
            xerr=[2 * e for e in error],
            fmt=marker,
            color=colour,
            markersize=4,
            label=name,
        )
    for side in (left, right):
        side.axvline(0, color="grey", linewidth=0.8, zorder=0)
        side.set_yticks(range(len(names)), names)
        side.set_ylim(len(names) - 0.5, -0.5)
        side.grid(axis="y", color="0.92")
    left.set_xlabel("posterior mean, with 95% interval")
    right.set_xlabel(f"d mean / d log2({power} power), ± 2 s.e.")
    if labels or len(reports) > 1:
        right.legend(frameon=False)
    return ax


def intervals(
    report: _typing.Any,
    *,
    sites: _abc.Iterable[str] | None = None,
    power: str = "prior",
    probability: float = 0.9,
    ax: _abc.Sequence[_Axes] | None = None,
) -> _Axes:
    """Each marginal's median and central interval as the power goes from 1/2 to 2, to first order.

    The darker wedges are two standard errors of each slope. ``ax``, like the result, has one axes
    for each coordinate.
    """
    _errors.check_choice("power", power, ("prior", "likelihood"))
    tail = (1 - float(_check_probabilities("probability", probability))) / 2
    chosen = None if sites is None else [sites] if isinstance(sites, str) else list(sites)
    table = report._intervals([tail, 0.5, 1 - tail], power, chosen)
    if ax is None:
        if len(table) > _MOST_PANELS:
            raise ValueError(f"The report has {len(table)} coordinates; choose some with sites=.")
        columns = min(len(table), 4)
        rows = -(-len(table) // columns)
        figure = _pyplot.figure(
            figsize=(2.4 * columns + 0.6, 2.2 * rows + 0.5), layout="constrained"
        )
        ax = [figure.add_subplot(rows, columns, index + 1) for index in range(len(table))]
        figure.suptitle(f"Median and {probability:.0%} interval, to first order", fontsize="medium")
    if len(ax) != len(table):
        raise ValueError(f"ax has {len(ax)} axes, but there are {len(table)} coordinates to draw.")
    exponent = _torch.tensor([-1.0, 0.0, 1.0])
    for axes, (label, levels) in zip(ax, table.items(), strict=True):
        value, slope, error = _torch.tensor(levels, dtype=_torch.float64).T[..., None]
        lines, wedges = value + slope * exponent, 2 * error * exponent.abs()
        _axes(axes).fill_between(
            exponent, lines[0], lines[2], color=_COLOURS[0], alpha=0.12, linewidth=0
        )
        for line, wedge, dashes in zip(lines, wedges, ("--", "-", "--"), strict=True):
            axes.fill_between(
                exponent, line - wedge, line + wedge, color=_COLOURS[0], alpha=0.3, linewidth=0
            )
            axes.plot(exponent, line, dashes, color=_COLOURS[0])
        axes.set_xticks(exponent, ["1/2", "1", "2"])
        axes.set(title=label, xlabel=f"power of the {power}")
    return ax


def hyperparameters(
    report: _typing.Any, label: str | None = None, *, count: int = 10, ax: _Axes = None
) -> _Axes:
    """The first rows of ``report.rank_hyperparameters(label)``, with two standard errors."""
    rows = report.rank_hyperparameters(label, count).rows
    if not rows:
        raise ValueError("The model's distributions have no constant arguments.")
    names = [
        f"{name} {row['change']}" + (f"\non {row['moves']}" * (label is None))
        for name, row in rows.items()
    ]
    effects, errors = ([row[key] for row in rows.values()] for key in ("effect", "effect_se"))
    ax = _axes(ax, 6.5, 1 + (0.3 if label else 0.42) * len(rows))
    ax.barh(names, effects, 0.6, xerr=[2 * error for error in errors], color=_COLOURS[0])
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.set(
        ylim=(len(rows) - 0.5, -0.5), xlabel=f"change in {label or 'the mean'}, in posterior s.d."
    )
    return ax


def influence(
    report: _typing.Any, label: str | None = None, *, count: int = 5, ax: _Axes = None
) -> _Axes:
    """How far leaving out each observation moves one mean, with the first ``count`` named.

    By default it is the mean that one observation moves most.
    """
    label = label or next(iter(report.rank_observations(count=1).rows.values()))["moves"]
    ranking, name_of = report._observations(label), report._causes.weights.label
    ax = _axes(ax, 7.0)
    ax.vlines(ranking.causes, 0, ranking.effect, color=_COLOURS[0], linewidth=1)
    first = slice(_errors.check_count("count", count))
    places, effects = ranking.causes[first], ranking.effect[first]
    errors = [2 * error for error in ranking.stderr[first]]
    ax.errorbar(places, effects, errors, fmt="o", color=_COLOURS[1], markersize=4)
    for place, effect in zip(places, effects, strict=True):
        offset = {"xytext": (0, 6 if effect > 0 else -13), "textcoords": "offset points"}
        ax.annotate(name_of(place), (place, effect), ha="center", fontsize="small", **offset)
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.margins(y=0.12)
    ax.set(xlabel="observation left out", ylabel=f"change in {label}, in posterior s.d.")
    return ax


def proposal(
    walk: _RandomWalk,
    log_prob: _abc.Callable[[_torch.Tensor], _torch.Tensor],
    *,
    limits: tuple[tuple[float, float], tuple[float, float]] = ((-4, 4), (-4, 4)),
    centre: tuple[float, float] = (0, 0),
    ax: _Axes = None,
) -> _Axes:
    """A random walk's one-standard-deviation ellipse about ``centre``, over a 2-D target."""
    walk = _typing.cast(_RandomWalk, _without_jump(walk))
    if not isinstance(walk, _RandomWalk) or walk._adapts:
        raise ValueError(
            f"walk must be a RandomWalk with a scale, such as chains.proposal, but it is {walk!r}."
        )
    like = (
        _torch.empty(0) if walk.scale_tril is None else _torch.as_tensor(walk.scale_tril).detach()
    )
    x, y = (_torch.linspace(*limit, 201).to(like) for limit in limits)
    grid = _torch.cartesian_prod(x, y)
    factor = walk.for_run(grid, _Layout.of("grid", grid))._factor
    with _torch.no_grad():
        values = _within_support(_Model.of(log_prob).log_prob, grid).nan_to_num(-_torch.inf)
    angle = _torch.linspace(0, 2 * _torch.pi, 200).to(like)
    ellipse = factor.times(_torch.stack([angle.cos(), angle.sin()], 1)) + like.new_tensor(centre)

    ax = _axes(ax, 4.0, 4.0)
    density = (values - values.max()).exp().view(len(x), len(y)).T
    levels = [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1.01]
    ax.contourf(x.tolist(), y.tolist(), density.tolist(), levels, cmap="Greys", vmin=-0.2, vmax=1.3)
    ax.plot(*ellipse.T.tolist(), color=_COLOURS[1], linewidth=2, label="proposal, 1 s.d.")
    ax.plot([], "s", color="grey", label="target")
    ax.set(xlabel="x[0]", ylabel="x[1]", aspect="equal")
    ax.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.18))
    return ax


def tuning(walk: _RandomWalk, *, quantity: str = "objective", ax: _Axes = None) -> _Axes:
    """The ``"objective"``, ``"acceptance_rate"`` or ``"scale"`` at each iteration of ``tune``."""
    _errors.check_choice("quantity", quantity, ("objective", "acceptance_rate", "scale"))
    history = getattr(walk, "history", None)
    if history is None:
        raise ValueError("walk has no history. Pass the result of torchdmh.tune.")
    ax = _axes(ax)
    if quantity == "scale":
        for index, scale in enumerate(history.scale_tril.norm(dim=2).T[: len(_COLOURS)].tolist()):
            ax.plot(
                scale, _DASHES[index % len(_DASHES)], color=_COLOURS[index], label=f"x[{index}]"
            )
        ax.legend(frameon=False)
    else:
        ax.plot(getattr(history, quantity).tolist(), color=_COLOURS[0])
    ax.set(
        xlabel="iteration",
        ylabel="step s.d." if quantity == "scale" else quantity.replace("_", " "),
    )
    return ax
