"""A function's operations as a plain value, and the passes over that value."""
