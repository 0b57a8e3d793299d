"""``compile=True``: TorchInductor, behind a cache that cannot go stale.

``torch.compile`` checks its guards on every call, which costs more than a small density does. Here
the function is recorded once for each run. The recording is the cache's key, and also all that
the compiler sees, so code and key cannot differ. Every tensor that the function captured is an
input, so updates and rebinding are both seen, while a changed Python number changes the key.
"""

from __future__ import annotations

from collections import Counter, OrderedDict
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .._errors import PerformanceWarning, first_line, warn
from .compare import all_agree
from .play import digest, record_batches, straight
from .record import Batched, Recording, resized
from .rewrite import with_failures

# Primes, so that no other axis is mistaken for the batch.
_CHECK_ROWS, _TYPICAL_ROWS, _TILE_ROWS = 7, 1021, 251
_MOST_VARIANTS, _MOST_CACHED = 4, 64

_cache: OrderedDict[Hashable, _Program | str] = OrderedDict()
_variants: Counter[Hashable] = Counter()


class _Program:
    """Compiled code for a batch of any size, or of one size if ``rows`` says so."""

    checked_rows = 0  # the most on which it has been compared with its function

    def __init__(self, recording: Recording, inputs: Sequence[Tensor], rows: int | None) -> None:
        # Importing the compiler takes seconds, so eager runs never do.
        from .._torch.inductor import lowered

        self._tile, self._outputs = rows or _TYPICAL_ROWS, len(recording.outputs)
        tensors = resized(inputs, self._tile), list(recording.captured.values())
        self._run, self.fits = lowered(straight(with_failures(recording)), *tensors, not rows)

    def __call__(self, captured: list[Tensor], *inputs: Tensor) -> tuple[Tensor, ...] | None:
        """``None`` if one of the steps would have raised."""
        rows, count = inputs[0].shape[0], self._outputs
        if whole := self.fits(rows):
            pieces = [self._run([tensor.contiguous() for tensor in inputs] + captured)]
        else:
            size = 2 if rows == 1 and self.fits(2) else self._tile
            tiles = zip(*(tensor.split(size) for tensor in inputs), strict=True)
            pieces = [self._run(resized(tile, size) + captured) for tile in tiles]
        if len(pieces[0]) > count and any(piece[count].any() for piece in pieces):
            return None
        if whole:
            return tuple([result.contiguous() for result in pieces[0][:count]])
        return tuple(torch.cat([piece[n] for piece in pieces])[:rows] for n in range(count))


def _program(recording: Recording, inputs: Sequence[Tensor], rows: int | None) -> _Program | str:
    captured = recording.captured.items()
    kinds = [(x.shape[1:], x.dtype, x.device) for x in inputs]
    kinds += [(x.shape, x.dtype, x.device, x.is_sparse or x.stride()) for _, x in captured]  # type: ignore[misc]
    structure = repr((kinds, [step.operation for step in recording.steps], recording.outputs))
    literals = [(slot, slot.is_literal and digest(tensor)) for slot, tensor in captured]
    numbers = [step[1:4] for step in recording.steps], literals, rows, torch.get_default_dtype()
    if (key := structure + repr(numbers)) not in _cache:
        if _variants[structure] >= _MOST_VARIANTS:
            return "a Python number in it keeps changing; hold that number in a tensor"
        try:
            _cache[key] = _Program(recording, inputs, rows)
        except Exception as error:
            _cache[key] = first_line(error)
        _variants[structure] += 1
        if len(_cache) > _MOST_CACHED:
            _cache.popitem(last=False)
    _cache.move_to_end(key)
    return _cache[key]


def _refuse(name: str | None, cause: str) -> None:
    if name is not None:
        warn(f"{name} could not be compiled ({cause}), so it runs eagerly.", PerformanceWarning)


def compiled(
    name: str | None, function: Batched, *inputs: Tensor, sums: bool = False
) -> Batched | None:
    """``function`` compiled for this run, without a graph; or ``None``, with a warning if named.

    A function that ``sums`` over its rows cannot run in tiles, and serves this many rows only.
    """
    recording, rows = record_batches(function, inputs), None
    if recording is None:
        recording = record_batches(function, inputs, rows := _TILE_ROWS)
    if not isinstance(recording, Recording):
        _refuse(name, str(recording))
        return None
    program, captured = _program(recording, inputs, rows), list(recording.captured.values())
    if isinstance(program, str) or (sums and not program.fits(len(inputs[0]))):
        _refuse(name, str(program))
        return None
    equal = True

    def run(*tensors: Tensor, check: bool = False) -> tuple[Tensor, ...]:
        nonlocal equal
        found = program(captured, *tensors) if equal else None
        # Python may treat a larger batch in another way, as by cutting it into chunks.
        if found is not None and not check and tensors[0].shape[0] <= program.checked_rows:
            return found
        expected = function(*tensors)
        if found is not None and all_agree(found, expected):
            program.checked_rows = max(program.checked_rows, tensors[0].shape[0])
            return found
        if found is not None:
            equal = False
            _refuse(name, "the compiled code gave other values")
        return expected

    run(*(tensor.flip(0) for tensor in resized(inputs, _CHECK_ROWS)), check=True)
    return run if equal else None
