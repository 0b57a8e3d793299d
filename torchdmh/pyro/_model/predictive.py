"""Finds the latents on which no observation depends."""

from __future__ import annotations

from collections import defaultdict

from ..._graph.facts import sources
from ..._graph.record import Slot
from .batching import Batching
from .records import Record, Role


def _is_given(record: Record) -> bool:
    """An observation, or a factor that counts as prior."""
    is_latent = record.place is not None or record.reparametrised
    return record.role is Role.LIKELIHOOD or (record.role is Role.PRIOR and not is_latent)


def predictive_sites(batching: Batching) -> set[str]:
    """There are none in a model with no observations."""
    records = batching.program.records
    names, given = list(records), [name for name, x in records.items() if _is_given(x)]
    if all(x.role is not Role.LIKELIHOOD for x in records.values()):
        return set()
    if "links" not in (whole := batching.of("log_prob")).keys or not whole.is_recorded:
        # Python may use a site on some runs alone. But nothing depends on what comes after it.
        return set(names[names.index(given[-1]) + 1 :])

    (recording, branches), bit = whole.slots("links"), {x: 1 << n for n, x in enumerate(names)}
    marks: defaultdict[Slot, int] = defaultdict(int)
    for name, slot in (item for branch in branches for item in branch["values"].items()):
        marks[slot] |= bit[name]
    reaches, parents = sources(recording, marks), defaultdict[str, int](int)
    for name, slot in (
        item for branch in branches for part in branch.values() for item in part.items()
    ):
        parents[name] |= reaches.get(slot, 0)
    # No operation shows what Python does with the values that make the branches.
    chosen = sum(bit[name] for name in {x for branch in batching.program.branches for x in branch})
    needed, before = sum(bit[name] for name in given), 0
    while needed != before:
        before = needed
        for name in reversed(names):
            needed |= parents[name] | chosen * records[name].mixed if needed & bit[name] else 0
    return {name for name in names if not needed & bit[name]}
