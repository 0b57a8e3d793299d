"""Prior sensitivity of a regression of body fat on 13 body measurements.

This is the case study of Arya, Schauer and Seyer (2024), after Kallioinen et al. (2024). Unit
normal priors look harmless, but the one on ``wrist`` conflicts with the data. Scaling each prior to
its covariate removes the conflict.
"""

from __future__ import annotations

import argparse
from functools import partial
from importlib import resources
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import pyro as dmh_pyro
from .._errors import import_extra

pyro = import_extra("pyro", "pyro")
dist = pyro.distributions
TOLERANCE = 0.02


def load() -> tuple[list[str], Tensor, Tensor]:
    """The covariates' names, their centred ``(251, 13)`` values, and body fat in percent."""
    text = resources.files(__package__).joinpath("bodyfat.csv").read_text()
    header, *rows = (line for line in text.splitlines() if not line.startswith("#"))
    table = torch.from_numpy(np.loadtxt(rows, delimiter=","))
    return header.split(",")[1:], table[:, 1:] - table[:, 1:].mean(0), table[:, 0].clone()


def prior_scales(x: Tensor, y: Tensor) -> dict[str, Tensor]:
    """The coefficients' prior standard deviations, ``"original"`` and ``"adjusted"``."""
    return {"original": torch.ones_like(x[0]), "adjusted": 2.5 * y.std() / x.std(0)}


def model(x: Tensor, y: Tensor, prior_scale: Tensor) -> None:
    wide = y.new_tensor(9.2)
    beta = pyro.sample("beta", dist.Normal(0.0, prior_scale).to_event(1))
    intercept = pyro.sample("intercept", dist.StudentT(3.0, y.mean(), wide))
    sigma = pyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, wide)))
    with pyro.plate("men", len(y)):
        pyro.sample("siri", dist.Normal(intercept + x @ beta, sigma), obs=y)


def _named(names: list[str], sites: dict[str, Tensor]) -> dict[str, Tensor]:
    coefficients = dict(zip(names, sites["beta"].unbind(1), strict=True))
    return coefficients | {"intercept": sites["intercept"], "sigma": sites["sigma"]}


def study(prior: str, **options: Any) -> dmh_pyro.SensitivityReport:
    """The report under one of the two priors, with a row for each named coefficient."""
    names, x, y = load()
    # Zero in the unconstrained space, as in the paper.
    init = {"beta": 0.0, "intercept": 0.0, "sigma": 1.0}
    return dmh_pyro.sensitivity(
        model, (x, y, prior_scales(x, y)[prior]), f=partial(_named, names), init=init, **options
    )


def exact(prior: str) -> dict[str, Tensor]:
    """``"mean"``, ``"sd"``, ``"prior"`` and ``"likelihood"`` by quadrature, each ``(15,)``.

    The order is the coefficients, the intercept, then sigma. Given sigma, the coefficients are
    Gaussian and independent of the intercept, which leaves a grid in two dimensions.
    """
    _, x, y = load()
    scale, centred = prior_scales(x, y)[prior], y - y.mean()
    sigma = torch.linspace(3.0, 6.2, 161, dtype=y.dtype)
    shift = torch.linspace(-2.5, 2.5, 101, dtype=y.dtype)[:, None]

    def moments(exponents: Tensor) -> Tensor:
        prior_power, likelihood_power = exponents.exp2()
        weight = likelihood_power / sigma**2
        precision = weight[:, None, None] * (x.T @ x) + prior_power * scale.pow(-2).diag()
        covariance, pull = precision.inverse(), weight[:, None] * (centred @ x)
        beta = (covariance @ pull[..., None])[..., 0]
        log_weight = (
            0.5 * ((beta * pull).sum(1) - precision.logdet())
            - 0.5 * weight * (centred @ centred + len(y) * shift**2)
            - likelihood_power * len(y) * sigma.log()
            - 2
            * prior_power
            * (((sigma / 9.2) ** 2 / 3).log1p() + ((shift / 9.2) ** 2 / 3).log1p())
        )
        mass = log_weight.flatten().softmax(0).view_as(log_weight)
        given_sigma, intercept = torch.cat([beta, sigma[:, None]], 1), y.mean() + shift
        spread = torch.nn.functional.pad(covariance.diagonal(dim1=1, dim2=2), (0, 1))
        rest = mass.sum(0) @ torch.stack([given_sigma, given_sigma**2 + spread])
        own = mass.sum(1) @ torch.stack([intercept, intercept**2])
        return torch.cat([rest[:, :-1], own, rest[:, -1:]], 1)

    zero = y.new_zeros(2)
    (mean, square), slopes = moments(zero), torch.func.jacrev(moments)(zero)[0]
    return {
        "mean": mean,
        "sd": (square - mean**2).sqrt(),
        "prior": slopes[:, 0],
        "likelihood": slopes[:, 1],
    }


def _show_causes(report: dmh_pyro.SensitivityReport) -> None:
    print("\nUnder the original prior, the numbers that wrist rests on\n")
    print(report.rank_hyperparameters("wrist", 4))
    print(f"\nThe men that weight_kg rests on\n\n{report.rank_observations('weight_kg', 4)}\n")
    mean, sd = report.mean["weight_kg"].value, report.sd["weight_kg"]
    print(f"Its mean is {mean:.3f}, with a posterior s.d. of {sd:.3f}.")
    print(f"Over new data it would vary by {report.robust_sd['weight_kg']:.3f}.")
    if removal := report.fewest_to_drop("weight_kg"):
        men, (refitted, error) = removal.indices["siri"].tolist(), removal.refitted
        print(
            f"Without men {men} it changes sign: {removal.predicted:.3f} to first order,", end=" "
        )
        print(f"and {refitted:.3f} ± {error:.3f} when sampled again.")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--tolerance", type=float, help=f"in posterior s.d.; by default {TOLERANCE}"
    )
    parser.add_argument("--chains", type=int)
    parser.add_argument("--steps", type=int, help="draws in each chain, in place of a tolerance")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", default="bodyfat.png", help="where to save the figure")
    options = parser.parse_args(argv)
    # Say what is missing now, rather than after the sampling.
    import_extra("arviz", "all")
    import_extra("matplotlib", "all")

    reports = []
    for prior in ("original", "adjusted"):
        report = study(
            prior,
            num_chains=options.chains,
            num_steps=options.steps,
            tolerance=options.tolerance or (None if options.steps else TOLERANCE),
            seed=options.seed,
            progress=True,
        )
        print(f"\nThe {prior} prior\n\n{report.summary()}\n\n{report}")
        reports.append(report)
    _show_causes(reports[0])
    axes = reports[0].plot(reports[1], labels=["original prior", "adjusted prior"], sites=load()[0])
    axes[0].figure.savefig(options.figure, dpi=150)
    print(f"\nSaved the figure as {options.figure}")


if __name__ == "__main__":
    main()
