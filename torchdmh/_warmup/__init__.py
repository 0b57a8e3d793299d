"""Warm-up and adaptation. ``stages.py`` has the order of events."""
