"""A dict that says why a name has no entry."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

_Value = TypeVar("_Value")
_Other = TypeVar("_Other")
_MOST_NAMES = 12


class NoEntry(KeyError, ValueError):
    def __str__(self) -> str:
        return str(self.args[0])


class Lookup(dict[str, _Value]):
    """``aliases`` lead to entries. ``faults`` has the error for each name that can have none."""

    def __init__(
        self,
        kind: str,
        entries: Mapping[str, _Value],
        aliases: Mapping[str, str] | None = None,
        faults: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(entries)
        self._kind, self._aliases, self._faults = kind, aliases or {}, faults or {}

    def __missing__(self, name: str) -> _Value:
        if self._aliases.get(name, name) != name:
            return self[self._aliases[name]]
        known = ", ".join(
            [*map(repr, list(self)[:_MOST_NAMES]), *["..."] * (len(self) > _MOST_NAMES)]
        )
        raise NoEntry(
            self._faults.get(name) or f"There is no {self._kind} {name!r}; there are [{known}]."
        )

    def map(self, function: Callable[[str, _Value], _Other]) -> Lookup[_Other]:
        entries = {name: function(name, value) for name, value in self.items()}
        return Lookup(self._kind, entries, self._aliases, self._faults)

    def __reduce__(self) -> tuple[Any, ...]:
        """What a user stores of it names no private class."""
        return dict, (dict(self),)


class OldByTerm(dict[str, Any]):
    """What ``by_site`` was in a pickle of format 1."""

    aliases: dict[str, str]

    def __missing__(self, name: str) -> Any:
        return self[self.aliases[name]]
