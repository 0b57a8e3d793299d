"""Worked examples. Run one with ``python -m torchdmh.examples.<name>``."""
