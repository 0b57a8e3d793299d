"""A log density, with what an integration such as Pyro's may add to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from .._torch.distributions import install


class Model:
    """``decode`` maps states to what ``f`` and ``draws`` see.

    The ``quick`` twins give the same values faster, by operations that never change, and are never
    differentiated in the parameters.
    """

    decode: Callable[..., Any] | None = None
    quick_decode: Callable[..., Any] | None = None
    labels: list[str] | None = None  # of the flat coordinates, where the layout does not know them

    def __init__(
        self, log_prob: Callable[..., Tensor], quick_log_prob: Callable[..., Tensor] | None = None
    ) -> None:
        self.log_prob, self.quick_log_prob = log_prob, quick_log_prob

    @staticmethod
    def of(log_prob: Any) -> Model:
        if isinstance(log_prob, Model):
            return log_prob
        if not callable(log_prob):
            hint = " Pass its .log_prob method." if isinstance(log_prob, Distribution) else ""
            raise TypeError(
                f"log_prob must be callable, but it is a {type(log_prob).__name__}.{hint}"
            )
        owner = getattr(log_prob, "__self__", None)
        if not isinstance(owner, Distribution):
            return Model(log_prob)
        install()
        # The method may have been bound before its class was patched.
        return Model(owner.log_prob if log_prob.__name__ == "log_prob" else log_prob)

    def groups(self) -> dict[str, Callable[..., dict[str, Tensor]]]:
        """More functions of the states, for ``to_arviz``."""
        return {}

    def recentred(self, z: Tensor, draws: float) -> tuple[Model, Callable[[Tensor], Tensor]] | None:
        """The same target in coordinates that suit the rows ``z`` better, and the map into those.

        The rows are worth ``draws`` independent ones. ``None`` keeps the present coordinates.
        """
        return None

    def state(self) -> dict[str, Any]:
        """What is stored of it."""
        return {"log_prob": self.log_prob}
