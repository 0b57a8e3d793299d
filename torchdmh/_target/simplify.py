"""Rewrites a traced density so that fewer of its operations run on every data point.

A plate expands a distribution's parameters to the size of the data, so the logarithm of one scale
is taken once for each point, and so is its check. Here such work moves before the expansion, and
what is the same for all points moves out of their sum.
"""

from __future__ import annotations

from typing import Any, cast

import torch
from torch import Tensor
from torch.fx import GraphModule, Node

from .tracing import fold_constants, is_mutating

_aten = torch.ops.aten


def _value(node: Any) -> Tensor | None:
    value = node.meta.get("val") if isinstance(node, Node) else None
    return value if isinstance(value, Tensor) else None


def _shape(node: Any) -> torch.Size:
    value = _value(node)
    return torch.Size() if value is None else value.shape


def _add(like: Node, target: Any, args: tuple[Any, ...], shape: Any, **kwargs: Any) -> Node:
    """A new node before ``like``, with its dtype."""
    with like.graph.inserting_before(like):
        node = like.graph.call_function(target, args, kwargs)
    node.meta["val"] = torch.empty(shape, dtype=like.meta["val"].dtype, device="meta")
    return node


def _unexpanded(arg: Any) -> Any:
    """It keeps its number of axes, on which the promotion of dtypes depends."""
    source = arg
    while isinstance(source, Node) and source.target is _aten.expand.default:
        source = source.args[0]
    missing = len(_shape(arg)) - len(_shape(source))
    if not missing or _value(source) is None:
        return arg if _value(source) is None else source
    shape = (1,) * missing + _shape(source)
    return _add(arg, _aten.reshape.default, (source, shape), shape)


def _expand_later(node: Node) -> None:
    args = tuple(map(_unexpanded, node.args))
    if args != node.args and all(_value(x) is not None for x in node.all_input_nodes):
        shape = torch.broadcast_shapes(*map(_shape, (*args, *node.kwargs.values())))
        small = _add(node, node.target, args, shape, **node.kwargs)
        if shape != _shape(node):
            small = _add(node, _aten.expand.default, (small, _shape(node)), _shape(node))
        node.replace_all_uses_with(small)


def _total(term: Any, like: Node) -> Node:
    """The sum of ``term``, with single numbers taken out of it."""
    target, (first, *rest) = term.target, term.args or (None,)
    same_kind = _value(first) is not None and _value(first).dtype == _value(like).dtype  # type: ignore[union-attr]
    if same_kind and not term.kwargs and _shape(first) == _shape(term):
        if target is _aten.neg.default:
            return _add(like, target, (_total(first, like),), ())
        additive = target in (_aten.add.Tensor, _aten.sub.Tensor)
        if (additive or target in (_aten.mul.Tensor, _aten.div.Tensor)) and len(rest) == 1:
            (number,), count = rest, _shape(term).numel()
            alike = _value(number) is not None and _value(number).dtype == _value(like).dtype  # type: ignore[union-attr]
            if isinstance(number, (int, float)):
                return _add(
                    like, target, (_total(first, like), number * (count if additive else 1)), ()
                )
            if alike and _shape(number).numel() == 1 and count > 1:
                number = _add(like, _aten.reshape.default, (number, ()), ())
                number = _add(like, _aten.mul.Tensor, (number, count), ()) if additive else number
                return _add(like, target, (_total(first, like), number), ())
    return _add(like, _aten.sum.default, (term,), ())


def _drop_settled_choice(node: Node) -> None:
    """The check of fixed data against a fixed support has one outcome."""
    value = _value(node.args[0])
    if value is not None and (value.all() or not value.any()):
        chosen = node.args[1 if value.all() else 2]
        found = _value(chosen)
        if found is not None and (found.shape, found.dtype) == (
            _shape(node),
            node.meta["val"].dtype,
        ):
            node.replace_all_uses_with(cast(Node, chosen))


def _is_pointwise(node: Node) -> bool:
    tags = getattr(node.target, "tags", ())
    return node.target is _aten.detach.default or torch.Tag.pointwise in tags


def _share_repeats(module: GraphModule) -> None:
    """A parameter is checked when its distribution is made, and again when a plate expands that."""
    first: dict[str, Node] = {}
    for node in module.graph.nodes:
        if _is_pointwise(node) or node.target is _aten.all.default:
            same = first.setdefault(repr((node.target, node.args, node.kwargs)), node)
            if same is not node:
                node.replace_all_uses_with(same)


def _rewrite(module: GraphModule) -> None:
    nodes: list[Any] = [node for node in module.graph.nodes if node.op == "call_function"]
    # An expanded result could not be written to.
    if any(map(is_mutating, nodes)):
        return
    for node in nodes:
        value = _value(node)
        if value is None:
            continue
        if node.target in (_aten.view.default, _aten._unsafe_view.default):
            node.target = _aten.reshape.default
        elif node.target is _aten.all.default and _shape(node.args[0]).numel():
            node.args = (_unexpanded(node.args[0]),)
        elif node.target is _aten.sum.default and value.is_floating_point() and not node.kwargs:
            node.replace_all_uses_with(_total(node.args[0], node))
        elif node.target is _aten.where.self and str(node.args[0]).startswith("_folded"):
            _drop_settled_choice(node)
        elif _is_pointwise(node):
            _expand_later(node)
    _share_repeats(module)
    module.graph.eliminate_dead_code()
    module.recompile()


def simplify(module: GraphModule) -> None:
    """This fixes the values of the tensors that the graph captured."""
    _rewrite(module)
    fold_constants(module)
    _rewrite(module)
