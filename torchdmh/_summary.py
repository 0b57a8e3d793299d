"""Summaries and export. The convergence statistics are ArviZ's."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._errors import import_extra
from ._estimators import alternatives
from ._estimators.branches import Branches
from ._estimators.functional import on_draws
from ._kernels.records import Outcome, Pool
from ._precision import in_float64, widen
from ._run.run import Run
from ._table import Table
from ._target.layout import Layout
from ._torch.modes import exact_mode


class Summary(Table):
    """Diagnostics by coordinate, and for the run as a whole.

    Attributes:
        rows: ``{label: {column: value}}``.
        acceptance_rate: Over all chains.
        rejected: Counts of proposals rejected as ``"nan"``, ``"outside"`` or ``"divergent"``.
        meeting_times: Steps until each alternative met the primal, or -1 if it did not. ``None``
            if none was followed and the target has changed since.
        control: Which control variates the last gradient used, or why none.
    """

    def __init__(self, labels: list[str], columns: Mapping[str, list[float]], run: Run) -> None:
        counts = run.tape.outcome[:, run.burn :].flatten().bincount(minlength=len(Outcome)).tolist()
        self.acceptance_rate = counts[Outcome.ACCEPTED] / sum(counts)
        self.rejected = {
            "nan": counts[Outcome.NOT_A_NUMBER],
            "outside": counts[Outcome.IMPOSSIBLE],
            "divergent": counts[Outcome.DIVERGENT],
        }
        self.meeting_times, self.control = meeting_times(run), run.control
        notes = [
            f"{run.tape.chains:,} chains of {run.settings.num_steps:,} draws; acceptance rate "
            f"{self.acceptance_rate:.3f}",
            "Proposals rejected: {nan:,} NaN, {outside:,} outside the support, {divergent:,} "
            "divergent".format(**self.rejected),
            f"Control variates: {self.control}",
            f"Meeting times: {_describe(self.meeting_times)}",
            *([] if run.doubt is None else [f"Unreliable. {run.doubt}"]),
        ]
        super().__init__(labels, columns, notes)


def _describe(times: Tensor | None) -> str:
    if times is None:
        return "unknown, since log_prob has changed"
    met = widen(times[times >= 0])
    if not len(met):
        return f"none of {len(times):,} alternatives met"
    return (
        f"mean {met.mean():.1f}, median {met.median():.0f}, longest {met.max():,.0f}; "
        f"{len(met):,} of {len(times):,} alternatives met"
    )


def meeting_times(run: Run) -> Tensor | None:
    """Of alternatives that a backward pass followed to the end, or else of a small trial."""
    with exact_mode(run.tape.states.device):
        if run.meeting_times is None and run.fingerprint.matches():
            run.meeting_times = alternatives.trial_times(run, run.settings.max_meeting_time)
    return run.early_meetings if run.meeting_times is None else run.meeting_times


def alternative_paths(
    run: Run, chain: int, steps: int, count: int
) -> list[tuple[int, Tensor, bool]]:
    """From each of ``count`` stretches of a chain, the longest alternative that meets in time.

    Each comes as its branch point's step, its states from there, and whether it met.
    """
    seen: defaultdict[int, dict[int, Tensor]] = defaultdict(dict)

    def watch(pool: Pool) -> None:
        rows = zip(pool.slot.tolist(), pool.live.step.tolist(), pool.live.states, strict=True)
        for slot, step, state in rows:
            if slot >= 0 and step <= steps:
                seen[slot][step] = state[0].clone()

    with exact_mode(run.tape.states.device):
        run.verify()
        branches = Branches.every(run.tape, run.fingerprint.values, 0)
        branches = branches[(branches.chain == chain) & (branches.step < steps)]
        times = alternatives.meeting_times(run, branches, run.settings.max_meeting_time, watch)
    met, stretch = (times >= 0) & (branches.step + times <= steps), branches.step * count // steps

    paths, primal = [], run.tape.states[chain]
    for index in stretch.unique():
        slot = int(torch.where(stretch == index, times * met, -1).argmax())
        first = int(branches.step[slot])
        last = first + int(times[slot]) - 1 if met[slot] else max(seen[slot])
        path = [primal[first]]
        for step in range(first + 1, last + 1):
            # A state goes unseen when the kernel takes several rejections at once.
            path.append(seen[slot].get(step, path[-1]))
        path += [primal[last + 1]] if met[slot] else []
        paths.append((first, torch.stack(path), bool(met[slot])))
    return paths


def _arrays(values: Tensor | Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    named = values if isinstance(values, Mapping) else {"x": values}
    return {name: tensor.cpu().numpy().copy() for name, tensor in named.items()}


def _from_groups(groups: Mapping[str, Mapping[str, np.ndarray]]) -> Any:
    arviz, xarray = import_extra("arviz", "arviz"), import_extra("xarray", "arviz")

    def dataset(arrays: Mapping[str, np.ndarray]) -> Any:
        def axes(name: str, array: np.ndarray) -> list[str]:
            return ["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(array.ndim - 2))]

        data = xarray.Dataset({name: (axes(name, array), array) for name, array in arrays.items()})
        return data.assign_coords({axis: np.arange(size) for axis, size in data.sizes.items()})

    datasets = {name: dataset(arrays) for name, arrays in groups.items() if arrays}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


def to_inference_data(run: Run, draws: Any) -> Any:
    tape = run.tape
    # By draw, with the transitions that led to it along the last axis.
    log_ratio, outcome = (
        x[:, run.burn :].unflatten(1, (-1, run.settings.thin))
        for x in (tape.log_ratio, tape.outcome)
    )
    statistics = {
        "lp": tape.log_prob[:, run.kept],
        "acceptance_rate": log_ratio.clamp(max=0).exp().mean(2),
        "accepted": (outcome == Outcome.ACCEPTED).any(2),
        "diverging": (outcome == Outcome.DIVERGENT).any(2),
    }
    more = {name: on_draws(run, part) for name, part in run.density.model.groups().items()}
    groups = {"posterior": draws, "sample_stats": statistics, **more}
    return _from_groups({name: _arrays(values) for name, values in groups.items()})


def convergence(draws: Tensor, *statistics: str) -> dict[str, list[float]]:
    """Some of ArviZ's statistics for each coordinate of ``(chains, draws, size)``."""
    arviz = import_extra("arviz", "arviz")
    draws = in_float64(draws)
    data = _from_groups({"posterior": _arrays(draws)})
    # R-hat splits chains anyway, but ArviZ refuses a single one.
    half = draws.shape[1] // 2
    halves = (
        data
        if len(draws) > 1
        else _from_groups({"posterior": _arrays(draws[0, : 2 * half].unflatten(0, (2, half)))})
    )
    functions = {
        "mcse": lambda: arviz.mcse(data, method="mean"),
        "ess_bulk": lambda: arviz.ess(data, method="bulk"),
        "ess_tail": lambda: arviz.ess(data, method="tail", prob=(0.05, 0.95)),
        "r_hat": lambda: arviz.rhat(halves),
    }
    with np.errstate(all="ignore"):
        return {name: functions[name]()["x"].values.tolist() for name in statistics}


def flatten_draws(draws: Any) -> tuple[list[str], Tensor]:
    """Labels, and the draws as float64 ``(chains, draws, size)``."""
    named = draws if isinstance(draws, Mapping) else {"x": draws}
    layout = Layout(tuple(named), tuple(tensor.shape[2:] for tensor in named.values()))
    return layout.labels(), torch.cat(
        [in_float64(x.reshape(*x.shape[:2], -1)) for x in named.values()], 2
    )


def summarise(run: Run, draws: Any) -> Summary:
    labels, flat = flatten_draws(draws)
    columns = {"mean": flat.mean((0, 1)).tolist(), "sd": flat.std((0, 1)).tolist()}
    return Summary(
        labels, columns | convergence(flat, "mcse", "ess_bulk", "ess_tail", "r_hat"), run
    )
