"""``tune``: fits a random walk by gradient descent on the lag-1 autocovariance.

In stationarity the lag-1 autocovariance is ``S - J``, with ``S`` the target's covariance and
``J = E[a u u'] / 2`` for a jump ``u = L z`` accepted with probability ``a``. The state and ``z`` do
not depend on ``L``, so ordinary autograd gives the gradient and no alternatives are needed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ._engine.primal import Start
from ._engine.progress import Progress
from ._errors import check_choice, check_count
from ._kernels.records import Outcome, Tape
from ._precision import widen
from ._run.run import Settings, choose_seed
from ._run.simulate import simulate
from ._target.density import Density
from ._target.layout import State, flatten_init
from ._torch.modes import exact_mode
from .proposals import RandomWalk, TuningHistory
from .proposals._gaussian import Factor, check_positive
from .proposals._jump import without_jump

_TRANSITIONS_PER_ITERATION = 8192
_MEMORY = 0.9  # of the running covariance


def _jumps(density: Density, tape: Tape, base: Factor, relative: Tensor) -> Tensor:
    """``J`` with its graph to ``relative``, in the coordinates that ``base`` whitens."""
    proposals = tape.proposals.flatten(0, 1)
    jump = base.solve(widen(proposals - tape.states[:, :-1].flatten(0, 1)))
    log_ratio = tape.log_ratio.flatten()
    acceptance = log_ratio.clamp(max=0).exp()
    with torch.no_grad():
        slope = widen(density.quick_cost.in_chunks(density.evaluator(grad=True), proposals)[1])

    if tape.outcome.max() > Outcome.ACCEPTED or not slope.any():
        # Moving a jump across a wall changes `a` in a way that no slope shows. So hold the jumps
        # and differentiate their density instead, which is noisier.
        noise = torch.linalg.solve_triangular(relative, jump.T, upper=False)
        log_weight = -0.5 * noise.square().sum(0) - relative.diagonal().log().sum()
    else:
        jump = (relative @ torch.linalg.solve_triangular(relative.detach(), jump.T, upper=False)).T
        log_weight = (base.transposed_times(slope) * jump).sum(1) * (log_ratio < 0)
    weight = acceptance * (log_weight - log_weight.detach()).exp()
    return (jump.T * weight) @ jump / (2 * len(jump))


def _loss(objective: str, jumps: Tensor, covariance: Tensor) -> Tensor:
    # A batch in which nothing could be accepted must not make the matrices singular.
    ridge = 1e-12 * torch.eye(len(jumps), dtype=jumps.dtype, device=jumps.device)
    if objective == "trace":
        return torch.linalg.solve(jumps + ridge, covariance + ridge).trace().log()
    return torch.linalg.solve(covariance + ridge, covariance - jumps).det()


def tune(
    log_prob: Callable[..., Tensor],
    init: State,
    *,
    proposal: RandomWalk | None = None,
    objective: str = "trace",
    seed: int | None = None,
    num_iterations: int = 200,
    num_steps: int | None = None,
    lr: float = 0.05,
    warmup: int | None = None,
    compile: bool = False,
    progress: bool | None = None,
) -> RandomWalk:
    """A ``RandomWalk`` with a fitted ``scale_tril``, and a ``history`` of the fit.

    The factor is the mean over the second half of the iterations.

    Args:
        proposal: The walk to start from. By default, the one that warm-up learns.
        objective: ``"trace"`` minimises ``log trace(J^-1 S)``, which punishes any stuck direction.
            ``"det"``, the paper's, minimises ``det(S - J) / det(S)`` and can collapse onto a line.
        num_iterations: Steps of Adam.
        num_steps: Steps of each chain per iteration. By default, about 8,000 over all chains.
        lr: The first learning rate, relative to the starting scale. It decays to zero.

    The other arguments are those of ``sample``.
    """
    check_choice("objective", objective, ("trace", "det"))
    check_positive("lr", lr)
    check_count("num_iterations", num_iterations)
    given = proposal and without_jump(proposal)
    if given is not None and (type(given) is not RandomWalk or given.period is not None):
        raise TypeError(f"tune fits a RandomWalk with no period, but proposal is {proposal!r}.")
    if num_steps is None:
        num_steps = math.ceil(_TRANSITIONS_PER_ITERATION / len(flatten_init(init)[1]))
    settings = Settings(num_steps, warmup, given, compile=compile, progress=progress)
    run = simulate(log_prob, init, None, settings, choose_seed(seed))
    tape, density, first = run.tape, run.density, without_jump(run.stepper.proposal)
    assert isinstance(first, RandomWalk)

    with (
        exact_mode(tape.states.device, grad=True),
        Progress(progress, "tuning", num_iterations) as bar,
    ):
        entries = widen(first._factor.entries)
        # Learning the factor relative to the first makes the fit blind to the target's scale.
        base = Factor(entries if first._factor.dense else entries.diag())
        free, size = (
            torch.zeros_like(base.entries, requires_grad=True),
            entries.new_zeros((), requires_grad=True),
        )
        optimiser = torch.optim.Adam([free, size], lr, betas=(0.8, 0.95))
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, num_iterations)
        origin, moments, rows = tape.states[:, -1].mean(0), entries.new_zeros(()), []

        for _ in range(num_iterations):
            relative = size.exp() * (
                free.tril(-1) / math.sqrt(tape.dim) + free.diagonal().exp().diag()
            )
            with torch.no_grad():
                walk = RandomWalk(scale_tril=base.entries @ relative).for_run(
                    density.start, density.layout
                )
                tape = replace(run.stepper, proposal=walk).run(Start.after(tape), num_steps)
                # A column of ones makes one product hold the weight, the mean and the squares.
                states = base.solve(widen(tape.states[:, 1:].flatten(0, 1) - origin))
                states = torch.nn.functional.pad(states, (1, 0), value=1.0)
                moments = _MEMORY * moments + states.T @ states
                mean = moments[0, 1:] / moments[0, 0]
                covariance = moments[1:, 1:] / moments[0, 0] - torch.outer(mean, mean)
            loss = _loss(objective, _jumps(density, tape, base, relative), covariance)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            rows.append(
                (
                    loss.detach(),
                    widen(tape.outcome == Outcome.ACCEPTED).mean(),
                    walk._factor.entries,
                )
            )
            bar.advance(1)

    losses, rates, trils = map(torch.stack, zip(*rows, strict=True))
    # The last iterate alone keeps about 4% of the gradients' noise on a curved target.
    tuned = RandomWalk(scale_tril=trils[len(trils) // 2 :].mean(0))
    tuned.history = TuningHistory(
        losses, rates, trils, tape.chains * (tape.first_step + tape.steps)
    )
    return tuned
