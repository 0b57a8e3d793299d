"""ATen's operations, described from their schemas."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import torch


@dataclass(frozen=True, eq=False)
class Operation:
    """There is one object for each, so they are compared by identity."""

    label: str  # as in "add_.Tensor"
    name: str = ""  # as in "add"
    call: Any = None
    is_view: bool = False
    is_pointwise: bool = False
    is_random: bool = False
    reads_values: bool = False  # it may hand one to Python
    sizes_by_values: bool = False  # the shape of its result may depend on them
    written: tuple[tuple[int, str], ...] = ()  # the position and name of each argument it changes
    returns_one: bool = False  # tensor, rather than several or none

    def __repr__(self) -> str:
        return self.label


@cache
def operation_of(overload: Any) -> Operation:
    schema, tags = overload._schema, overload.tags
    space = "" if overload.namespace == "aten" else f"{overload.namespace}."
    arguments = enumerate(schema.arguments)
    return Operation(
        space + overload.__name__,
        space + overload.overloadpacket.__name__.removesuffix("_"),
        overload._op,
        overload.is_view,
        torch.Tag.pointwise in tags,
        torch.Tag.nondeterministic_seeded in tags,
        torch.Tag.data_dependent_output in tags or bool(space),
        torch.Tag.dynamic_output_shape in tags,
        tuple((n, x.name) for n, x in arguments if x.alias_info and x.alias_info.is_write),
        [str(x.type) for x in schema.returns] == ["Tensor"],
    )


def aten(label: str) -> Operation:
    name, _, overload = label.partition(".")
    return operation_of(getattr(getattr(torch.ops.aten, name), overload or "default"))


# It raises a LinAlgError unless its first argument is zero.
LINALG_CHECK = aten("_linalg_check_errors")
