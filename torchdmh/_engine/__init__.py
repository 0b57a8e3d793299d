"""The loops: warm-up, the primal chains and the pool of alternatives. Nothing here has a graph."""
