"""The models as a user of NumPyro would write them, and that side of each measurement."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median, init_to_uniform, init_to_value
from numpyro.infer.util import initialize_model

from .data import Data, runge_kutta

numpyro.enable_x64()
Array = jax.Array


def eight_schools(error: Array, y: Array) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = numpyro.sample("tau", dist.HalfCauchy(5.0))
    with numpyro.plate("schools", len(y)):
        z = numpyro.sample("z", dist.Normal(0.0, 1.0))
        numpyro.sample("y", dist.Normal(mu + tau * z, error), obs=y)


def logistic(x: Array, y: Array) -> None:
    beta = numpyro.sample("beta", dist.Normal(0.0, 2.5).expand([x.shape[1]]).to_event(1))
    alpha = numpyro.sample("alpha", dist.Normal(0.0, 5.0))
    numpyro.sample("y", dist.Bernoulli(logits=alpha + x @ beta), obs=y)


def hierarchy(groups: int, group: Array, x: Array, y: Array) -> None:
    mu, beta = (numpyro.sample(name, dist.Normal(0.0, 5.0)) for name in ("mu", "beta"))
    tau, sigma = (numpyro.sample(name, dist.HalfNormal(1.0)) for name in ("tau", "sigma"))
    alpha = numpyro.sample("alpha", dist.Normal(mu, tau).expand([groups]))
    numpyro.sample("y", dist.Normal(alpha[group] + beta * x, sigma), obs=y)


large_hierarchy = hierarchy


def item_response(y: Array) -> None:
    slope = numpyro.sample("slope", dist.LogNormal(0.0, 0.5).expand(y.shape[1:]))
    difficulty = numpyro.sample("difficulty", dist.Normal(0.0, 2.0).expand(y.shape[1:]))
    ability = numpyro.sample("ability", dist.Normal(0.0, 1.0).expand([len(y), 1]))
    numpyro.sample("y", dist.Bernoulli(logits=slope * (ability - difficulty)), obs=y)


def arma(y: Array) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 10.0))
    phi, theta = (numpyro.sample(name, dist.Uniform(-1.0, 1.0)) for name in ("phi", "theta"))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))

    def step(error: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        mean = mu + phi * pair[0] + theta * error
        return pair[1] - mean, mean

    means = jax.lax.scan(step, y[0] - mu, (y[:-1], y[1:]))[1]
    numpyro.sample("y", dist.Normal(means, sigma), obs=y[1:])


def hidden_markov(y: Array) -> None:
    ordered = dist.constraints.positive_ordered_vector
    rates = numpyro.sample("rates", dist.ImproperUniform(ordered, (), (2,)))
    numpyro.factor("rates_prior", dist.Gamma(2.0, 0.5).log_prob(rates).sum())
    moves = jnp.log(numpyro.sample("moves", dist.Dirichlet(jnp.ones((2, 2))).to_event(1)))
    step = lambda belief, x: (jax.nn.logsumexp(belief[:, None] + moves, 0) + x, None)
    emissions = dist.Poisson(rates).log_prob(y[:, None])
    belief = jax.lax.scan(step, jnp.log(jnp.full(2, 0.5)), emissions)[0]
    numpyro.factor("y", jax.nn.logsumexp(belief))


def predator_prey(y: Array) -> None:
    rates = numpyro.sample("rates", dist.LogNormal(0.0, 0.5).expand([4]).to_event(1))
    sigma = numpyro.sample("sigma", dist.LogNormal(-1.0, 1.0))
    step = lambda state, _: (runge_kutta(state, (*rates, jnp.exp)),) * 2
    path = jnp.stack(jax.lax.scan(step, (0.5, -0.5), length=len(y))[1], 1)
    numpyro.sample("y", dist.Normal(path, sigma).to_event(2), obs=y)


# From its default start, some of NumPyro's chains stay in a false mode of these.
_STARTS = {
    "predator_prey": init_to_value(values={"rates": np.array([0.7, 1.0, 0.9, 0.8]), "sigma": 0.2}),
    "arma": init_to_median,
}


def _model(name: str, data: Data) -> Callable[[], None]:
    arrays = {k: jnp.asarray(x) if isinstance(x, np.ndarray) else x for k, x in data.items()}
    return partial(globals()[name], **arrays)


def worst_error(name: str, data: Data) -> float:
    """Of a mean or a derivative by the covariance, in posterior standard deviations."""
    model = _model(name, data)
    kernel = NUTS(model, init_strategy=_STARTS.get(name, init_to_uniform))
    options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, **options)
    mcmc.run(jax.random.key(0))

    def parts(draw: dict[str, Array]) -> tuple[Array, Array]:
        trace = numpyro.handlers.trace(numpyro.handlers.substitute(model, draw)).get_trace()
        terms = {
            k: x["fn"].log_prob(x["value"]).sum() for k, x in trace.items() if x["type"] == "sample"
        }
        likelihood = terms.pop("y")
        return ravel_pytree(draw)[0], jnp.stack([sum(terms.values()), likelihood])

    x, scores = (np.asarray(x) for x in jax.jit(jax.vmap(parts))(mcmc.get_samples()))
    x, scores = (x - x.mean(0)) / x.std(0), np.log(2) * (scores - scores.mean(0))
    terms = np.hstack([x, x * scores[:, :1], x * scores[:, 1:]])
    return float((terms.std(0) / effective_sample_size(terms.reshape(4, 1000, -1)) ** 0.5).max())


def value_and_grad(name: str, data: Data) -> Callable[[], Any]:
    found = initialize_model(jax.random.key(0), _model(name, data))
    flat, unflatten = ravel_pytree(found.param_info.z)
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda x: found.potential_fn(unflatten(x)))))
    rows = jax.random.uniform(jax.random.key(1), (256, len(flat)), minval=-0.5, maxval=0.5)
    return lambda: jax.block_until_ready(function(rows))
