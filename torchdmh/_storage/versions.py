"""The version of what is stored."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

# Of pickles, and of a Sampler's state dict. A pickle of format 1 does not say so.
FORMAT = 2
State = dict[str, Any]


def check_version(version: int, name: str) -> None:
    if version > FORMAT:
        raise ValueError(
            f"{name} has format {version}, but this torchdmh reads formats up to {FORMAT}. "
            "Upgrade torchdmh."
        )


def fields_of(record: Any) -> State:
    """A dataclass as a dict. Renaming one of the fields then needs a new format."""
    return {field.name: getattr(record, field.name) for field in fields(record)}
