"""Annealed importance sampling, and the gradient of its mean log weight."""
