"""From a finished run to expectations, their gradients and their standard errors."""
