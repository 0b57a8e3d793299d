"""A variational autoencoder on the 8 by 8 digits, trained on the annealed bound.

It is compared with the plain evidence lower bound (ELBO), and with the annealed bound
differentiated as if the accept step were not there.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.distributions import Normal
from torch.nn.functional import softplus

import torchdmh as dmh

from . import digits

_LATENT, _HIDDEN, _BATCH, _TEMPERATURES = 8, 64, 100, 5


def _network(inputs: int, outputs: int) -> nn.Module:
    # MALA follows the decoder's gradient, so the activation must be smooth.
    return nn.Sequential(nn.Linear(inputs, _HIDDEN), nn.SiLU(), nn.Linear(_HIDDEN, outputs))


class Autoencoder(nn.Module):
    """Each bound takes a batch of images, and gives its mean over them."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder, self.decoder = _network(64, 2 * _LATENT), _network(_LATENT, 64)
        self.log_steps = nn.Parameter(torch.full((_LATENT,), -1.2))

    def log_joint(self, latent: Tensor, images: Tensor) -> Tensor:
        logits, prior = self.decoder(latent), Normal(0.0, 1.0).log_prob(latent)
        return prior.sum(1) + (images * logits - softplus(logits)).sum(1)

    def posterior(self, images: Tensor) -> Normal:
        mean, scale = self.encoder(images).chunk(2, 1)
        return Normal(mean, softplus(scale) + 1e-3)

    def elbo(self, images: Tensor) -> Tensor:
        latent = (guess := self.posterior(images)).rsample()
        return (self.log_joint(latent, images) - guess.log_prob(latent).sum(1)).mean()

    def annealed(self, images: Tensor) -> Tensor:
        mala = dmh.MALA(1.0, scale_tril=self.log_steps.exp())
        run = dmh.anneal(
            self.log_joint, self.posterior, _TEMPERATURES, proposal=mala, context=images
        )
        return run.bound()

    def dropped(self, images: Tensor) -> Tensor:
        """The same value as ``annealed``, with a gradient that takes each decision as fixed."""
        guess, steps = self.posterior(images), self.log_steps.exp()

        def at(latent: Tensor, beta: float) -> tuple[Tensor, Tensor, Tensor]:
            base = guess.log_prob(latent).sum(1)
            gap = self.log_joint(latent, images) - base
            (slope,) = torch.autograd.grad((base + beta * gap).sum(), latent, create_graph=True)
            return gap, base + beta * gap, (steps * slope / 2).clamp(-1.5, 1.5)

        latent, total = guess.rsample(), images.new_zeros(())
        for index in range(1, _TEMPERATURES):
            gap, log_prob, kick = at(latent, beta := index / _TEMPERATURES)
            noise = torch.randn_like(latent)
            _, proposed, back = at(moved := latent + steps * (noise + kick), beta)
            ratio = proposed - log_prob + (noise**2 - (noise + kick + back) ** 2).sum(1) / 2
            latent = moved.where((torch.rand_like(ratio).log() < ratio)[:, None], latent)
            total = total + gap.mean()
        return (total + at(latent, 1.0)[0].mean()) / _TEMPERATURES


OBJECTIVES: dict[str, Callable[[Autoencoder, Tensor], Tensor]] = {
    "plain ELBO": Autoencoder.elbo,
    "accept term dropped": Autoencoder.dropped,
    "annealed bound": Autoencoder.annealed,
}


def train(objective: str, images: Tensor, epochs: int = 100, seed: int = 0) -> Autoencoder:
    """``objective`` is a key of ``OBJECTIVES``."""
    torch.manual_seed(seed)
    model = Autoencoder()
    optimiser = torch.optim.Adam(model.parameters(), 5e-3, maximize=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs)
    for _ in range(epochs):
        for batch in images[torch.randperm(len(images))].split(_BATCH):
            optimiser.zero_grad()
            OBJECTIVES[objective](model, batch).backward()
            optimiser.step()
        schedule.step()
    return model


@torch.no_grad()
def log_likelihood(model: Autoencoder, images: Tensor, steps: int = 200, chains: int = 24) -> float:
    """In nats for each image, by a long annealing run."""
    rows = images.repeat(chains, 1)
    run = dmh.anneal(model.log_joint, model.posterior, steps, context=rows, seed=0)
    # Two images may be alike, which log_normalizer would count as one.
    weights = run.log_weights.view(chains, -1)
    return float(weights.logsumexp(0).mean() - torch.tensor(chains).log())


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args(argv)
    images, held_out = digits.load()
    print("Held-out log likelihood, in nats for each image, by seed")
    for objective in OBJECTIVES:
        start = time.perf_counter()
        models = [train(objective, images, options.epochs, seed) for seed in range(options.seeds)]
        seconds = (time.perf_counter() - start) / options.seeds
        scores = (f"{log_likelihood(model, held_out):.3f}" for model in models)
        print(f"{objective:20}", *scores, f"({seconds:.0f} s to train each)", flush=True)


if __name__ == "__main__":
    main()
