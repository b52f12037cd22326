"""Rewrites a network for inference, so that a convolution and what follows it pass over the memory once.

Batch norm is folded into the weights. On a CPU, oneDNN also adds the residual and applies the activation, and keeps the
weights in its own layout; a plain convolution reorders them at every call.
"""

import operator
from typing import Any

import torch
from timm.layers import BatchNormAct2d, Conv2dSame, get_same_padding, pad_same
from torch import Tensor, fx, nn
from torch.nn import functional
from torch.nn.utils import fuse_conv_bn_weights

# oneDNN's name, parameters and algorithm for each activation
_ACTIVATIONS: dict[type, tuple[str, list[float], str]] = {
    nn.ReLU: ("relu", [], ""),
    nn.ReLU6: ("hardtanh", [0.0, 6.0], ""),
    nn.SiLU: ("swish", [], ""),
    nn.Hardswish: ("hardswish", [], ""),
}
# What torch.compile uses; not public
_OPERATORS = ("_convolution_pointwise", "_reorder_convolution_weight", "_linear_pointwise", "_reorder_linear_weight")


class FusedConv(nn.Module):
    """`activation(norm(conv(x)) + residual)`."""

    def __init__(self, conv: nn.Conv2d, norm: nn.BatchNorm2d | None, activation: nn.Module | None) -> None:
        super().__init__()
        self.weight, self.bias = conv.weight, conv.bias
        if norm is not None:
            statistics: Any = (norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias)
            self.weight, self.bias = fuse_conv_bn_weights(conv.weight, conv.bias, *statistics)
        self.activation, self.same = activation, isinstance(conv, Conv2dSame)
        self.kernel, self.stride, self.dilation = list(conv.kernel_size), list(conv.stride), list(conv.dilation)
        self.groups = conv.groups
        self.padding: Any = conv.padding
        self._packed: Tensor | None = None

    def forward(self, x: Tensor, residual: Tensor | None = None) -> Tensor:
        if not self.same:
            return self._convolve(x, self.padding, residual)
        if residual is not None:
            return self._convolve(pad_same(x, self.kernel, self.stride, self.dilation), (0, 0), residual)
        # TensorFlow's padding may be a pixel more after than before. Padding a whole stride more on both sides, and
        # cutting that off the result, spares a copy of the input, which is the largest tensor of the network.
        padding, cuts = [], []
        for side, kernel, stride, dilation in zip(x.shape[-2:], self.kernel, self.stride, self.dilation, strict=True):
            before, uneven = divmod(get_same_padding(side, kernel, stride, dilation), 2)
            padding.append(before + uneven * stride)
            cuts.append(slice(uneven, uneven - (-side // stride)))
        return self._convolve(x, padding, None)[..., cuts[0], cuts[1]].contiguous(memory_format=torch.channels_last)

    def _convolve(self, x: Tensor, padding: Any, residual: Tensor | None) -> Tensor:
        if _has_onednn(x):
            geometry = (padding, self.stride, self.dilation, self.groups)
            if self._packed is None:
                self._packed = torch.ops.mkldnn._reorder_convolution_weight(self.weight, *geometry, x.shape)
            fused, arguments = torch.ops.mkldnn._convolution_pointwise, (self._packed, self.bias, *geometry)
            if residual is None:
                return fused.default(x, *arguments, *_ACTIVATIONS.get(type(self.activation), ("none", [], "")))
            if residual.shape[2:] == self._output_size(x, padding):  # oneDNN does not broadcast
                relu = type(self.activation) is nn.ReLU  # the only one that it applies after a sum
                x = fused.binary(x, residual, *arguments, "add", None, "relu" if relu else None, [], None)
                return x if relu or self.activation is None else self.activation(x)
        x = functional.conv2d(x, self.weight, self.bias, self.stride, padding, self.dilation, self.groups)
        x = x if residual is None else x + residual
        return x if self.activation is None else self.activation(x)

    def _output_size(self, x: Tensor, padding: Any) -> tuple[int, ...]:
        axes = zip(x.shape[2:], padding, self.kernel, self.stride, self.dilation, strict=True)
        return tuple((side + 2 * pad - gap * (kernel - 1) - 1) // stride + 1 for side, pad, kernel, stride, gap in axes)


class FusedLinear(nn.Module):
    """`scales * linear(x)`, then GELU if asked for."""

    def __init__(self, linear: nn.Linear, scales: Tensor | None = None, gelu: bool = False) -> None:
        super().__init__()
        scales = torch.ones_like(linear.bias) if scales is None else scales
        self.weight, self.bias = nn.Parameter(linear.weight * scales[:, None]), nn.Parameter(linear.bias * scales)
        self.gelu = gelu
        self._packed: Tensor | None = None

    def forward(self, x: Tensor) -> Tensor:
        if not _has_onednn(x):
            x = functional.linear(x, self.weight, self.bias)
            return functional.gelu(x) if self.gelu else x
        if self._packed is None:
            self._packed = torch.ops.mkldnn._reorder_linear_weight(self.weight, x.shape[:-1].numel())
        activation: tuple[str, list[float], str] = ("gelu", [], "none") if self.gelu else ("none", [], "")
        return torch.ops.mkldnn._linear_pointwise(x, self._packed, self.bias, *activation)


def _has_onednn(x: Tensor) -> bool:
    return x.is_cpu and all(hasattr(torch.ops.mkldnn, name) for name in _OPERATORS)


class _Tracer(fx.Tracer):
    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        return type(module) is not nn.Identity and (type(module) is Conv2dSame or super().is_leaf_module(module, name))


def fuse(network: nn.Module) -> nn.Module:
    """An equal of `network`, which is in evaluation mode and is used up. One that cannot be traced stays unfused."""
    for name, module in list(network.named_modules()):
        if type(module) is BatchNormAct2d and module.track_running_stats:
            norm = nn.BatchNorm2d(module.num_features, module.eps, affine=module.affine).eval()
            norm.load_state_dict(module.state_dict(), strict=False, assign=True)
            network.set_submodule(name, nn.Sequential(norm, module.act))
    try:
        graph = fx.GraphModule(network, _Tracer().trace(network))
    except Exception:  # a network's own code can fail in any way on the tracer's stand-ins for tensors
        return network
    for node in list(graph.graph.nodes):
        conv = _module(graph, node)
        if type(conv) in (nn.Conv2d, Conv2dSame) and conv.padding_mode == "zeros" and isinstance(conv.padding, tuple):
            _fuse_from(graph, node, conv)
    graph.delete_all_unused_submodules()
    graph.recompile()
    return graph


def _module(graph: fx.GraphModule, node: fx.Node | None) -> Any:
    return graph.get_submodule(str(node.target)) if node is not None and node.op == "call_module" else None


def _fuse_from(graph: fx.GraphModule, first: fx.Node, conv: nn.Conv2d) -> None:
    """Replace a convolution, and the norm, sum and activation that alone use its result."""
    chain, inputs, norm, activation = [first], [first.args[0]], None, None

    def following() -> Any:
        return next(iter(chain[-1].users)) if len(chain[-1].users) == 1 else None

    if type(module := _module(graph, following())) is nn.BatchNorm2d and module.track_running_stats:
        chain.append(following())
        norm = module
    if (node := following()) is not None and node.target is operator.add and len(node.all_input_nodes) == 2:
        inputs += [other for other in node.all_input_nodes if other is not chain[-1]]
        chain.append(node)
    if type(module := _module(graph, following())) in _ACTIVATIONS:
        chain.append(following())
        activation = module

    graph.add_submodule(name := f"fused_{first.name}", FusedConv(conv, norm, activation))
    with graph.graph.inserting_after(chain[-1]):
        chain[-1].replace_all_uses_with(graph.graph.call_module(name, tuple(inputs)))
    for node in reversed(chain):
        graph.graph.erase_node(node)
