"""``sample``: the front door."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from ._chains import Chains
from ._run.run import Settings, choose_seed
from ._run.simulate import simulate
from ._target.layout import State
from ._torch.modes import never_compiled
from .proposals import Proposal


@never_compiled
def sample(
    log_prob: Callable[..., Tensor],
    init: State,
    num_steps: int,
    *,
    warmup: int | None = None,
    thin: int = 1,
    proposal: Proposal | None = None,
    context: State | None = None,
    horizon: str = "stationary",
    seed: int | None = None,
    compile: bool = False,
    progress: bool | None = None,
    max_meeting_time: int | None = None,
    speculate: int | None = None,
) -> Chains:
    """Runs Metropolis-Hastings chains whose expectations can be differentiated.

    Args:
        log_prob: An unnormalised log density, ``(batch, *event)`` to ``(batch,)``. It is called
            on batches of any size and order, and gradients reach every tensor that it uses.
        init: ``(chains, *event)``, or a dict of such tensors. Its dtype and device are kept.
        num_steps: Draws to keep in each chain.
        warmup: Steps before those. ``None`` goes on until the chains agree, or takes no steps
            if the horizon is finite.
        thin: Transitions for each draw. ``f`` is evaluated on the draws only.
        proposal: By default ``RandomWalk()``, which adapts during warm-up.
        context: A tensor or dict with one row for each chain. ``log_prob`` and ``f`` get the
            matching rows as their last argument.
        horizon: ``"stationary"`` differentiates the expectation under the target. ``"finite"``
            differentiates the expected average of this very run, and never adapts.
        seed: ``None`` draws one from torch's generator.
        compile: Compile ``log_prob`` and ``f`` with TorchInductor.
        progress: ``None`` shows a bar on long work in a terminal or notebook.
        max_meeting_time: Steps after which an alternative is cut off, with a warning. ``None``
            is 10,000, or fewer once the last ones have stopped meeting and the wait is costly.
        speculate: A random walk's proposals to evaluate for each chain in one call. ``None``
            chooses, and 1 is plain stepping. The draws do not depend on it.
    """
    settings = Settings(
        num_steps, warmup, proposal, horizon, compile, progress, max_meeting_time, speculate, thin
    )
    return Chains(simulate(log_prob, init, context, settings, choose_seed(seed)))
