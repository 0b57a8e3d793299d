"""From a Pyro model to a density."""
