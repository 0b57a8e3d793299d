"""The user's functions: calling them on flat rows, checking them, sizing and compiling them."""
