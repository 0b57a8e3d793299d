"""Sampling and sensitivity analysis for Pyro models. Needs the extra ``pyro``."""

from .._errors import import_extra as _import_extra
from .._errors import publish as _publish
from .._storage.format_1 import add_old_names as _add_old_names

_import_extra("pyro", "pyro")

from ._evidence import evidence  # noqa: E402
from ._report.influence import Removal  # noqa: E402
from ._report.report import SensitivityReport  # noqa: E402
from ._sample import sample  # noqa: E402
from ._sensitivity import sensitivity  # noqa: E402

__all__ = ["Removal", "SensitivityReport", "evidence", "sample", "sensitivity"]
_publish(__name__, __all__)
_add_old_names(__name__)
