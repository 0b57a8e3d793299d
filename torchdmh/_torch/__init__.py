"""Every patch of torch or Pyro, and every use of their private interfaces."""
