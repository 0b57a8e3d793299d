"""One measurement, in a process of its own: ``job SIDE WHAT MODEL SIZE [TOLERANCE]``."""

from __future__ import annotations

import importlib
import json
import resource
import statistics
import sys
import time

from . import data


def _megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main(side: str, what: str, name: str, size: str, *tolerance: str) -> dict[str, float]:
    module, given = importlib.import_module(f"{__package__}.{side}"), getattr(data, name)(int(size))
    if what == "fit":
        start, idle = time.process_time(), _megabytes()
        error = module.worst_error(name, given, *map(float, tolerance))
        return {"seconds": time.process_time() - start, "error": error, "MB": _megabytes() - idle}
    function, times = module.value_and_grad(name, given), []
    for _ in range(30):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return {"seconds": statistics.median(times[5:])}


if __name__ == "__main__":
    print(json.dumps(main(*sys.argv[1:])))
