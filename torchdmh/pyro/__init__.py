"""Sampling and sensitivity analysis for Pyro models. Needs the extra ``pyro``."""

from .._errors import import_extra as _import_extra

_import_extra("pyro", "pyro")

from ._evidence import evidence  # noqa: E402
from ._report import SensitivityReport  # noqa: E402
from ._sample import sample  # noqa: E402
from ._sensitivity import sensitivity  # noqa: E402

__all__ = ["SensitivityReport", "evidence", "sample", "sensitivity"]
