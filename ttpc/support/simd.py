"""Vector registers for numba, which has no way of its own to name them or the int8 dot product.

A `Vector` is a value inside a kernel: float32 lanes that add, subtract and multiply with each other and with scalars.
numba's cache on disk watches only the file that holds a kernel, so after a change here, touch those files.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model
from torch import Tensor

config: Any = numba.config  # its attributes come from the environment
_FEATURES = (binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES).split(
    ","
)
HAS_AVX2 = "+avx2" in _FEATURES and "+fma" in _FEATURES and config.ENABLE_AVX and not config.DISABLE_JIT
HAS_AVX512 = "+avx512f" in _FEATURES
HAS_VNNI = ("+avx512vnni" if HAS_AVX512 else "+avxvnni") in _FEATURES
HAS_INT8 = HAS_VNNI or (HAS_AVX2 and not HAS_AVX512)
TOP_LEVEL = 127 if HAS_VNNI else 63  # of the signed factors: AVX2 adds two products in 16 bits, which must hold them

_REGISTER = 16 if HAS_AVX512 else 8  # float32 lanes
ROWS = 4  # that `products` multiplies at once
WIDE = 64 if HAS_AVX512 else 16  # lanes, so that ROWS vectors of sums fill half of the registers
NARROW = 16  # lanes, for one flat's axes
_IN_FLIGHT = 8  # independent sums that keep two multipliers of latency 4 busy
_LINE = 64  # bytes in a line of the cache
_FLOAT, _INT = ir.FloatType(), ir.IntType(32)

intrinsic: Any = extending.intrinsic  # its annotations keep the first argument, which callers do not pass


def kernel(function: Callable) -> Any:
    """Compiles `function` on first use, without the GIL, and keeps the result on disk if it can."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the installation nor the user's home can be written to
        return numba.njit(**options)(function)


def padded(tensor: Tensor, *multiples: int, value: float = 0) -> Tensor:
    """With each axis lengthened to a multiple of its number."""
    extra = [-size % multiple for size, multiple in zip(tensor.shape, multiples, strict=True)]
    return torch.nn.functional.pad(tensor, [side for size in reversed(extra) for side in (0, size)], value=value)


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.clone(memory_format=torch.contiguous_format).numpy()  # torch aligns its memory to a line


def empty(*shape: int) -> np.ndarray:
    """Float32, aligned to a line: a vector that straddles two takes twice as long to load."""
    size = 4 * int(np.prod(shape))
    memory = np.empty(size + _LINE, np.uint8)
    start = -memory.ctypes.data % _LINE
    return memory[start : start + size].view(np.float32).reshape(shape)


def zeros(*shape: int) -> np.ndarray:
    array = empty(*shape)
    array.fill(0)
    return array


class Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector{lanes}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.lanes))


def _shuffle(builder: Any, left: Any, right: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INT, len(lanes)), list(lanes)))


def _splat(builder: Any, scalar: Any, lanes: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, 1), None), scalar, _INT(0))
    return _shuffle(builder, single, single, [0] * lanes)


def _vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The arguments, with each scalar repeated in every lane."""
    return [
        value if isinstance(kind, Vector) else _splat(builder, context.cast(builder, value, kind, types.float32), WIDE)
        for kind, value in zip(signature.args, args, strict=True)
    ]


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Of an array's element, given the array and a tuple of indices, which nothing checks."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    pairs = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    indices = [context.cast(builder, index, kind, types.intp) for index, kind in pairs]
    return cgutils.get_item_pointer(context, builder, kinds[0], array, indices)


def _read(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4, typ=kind)


def _call(builder: Any, name: str, *args: Any, result: Any = None) -> Any:
    kind = ir.FunctionType(args[0].type if result is None else result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """WIDE numbers, from `array[index]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _read(builder, _address(context, builder, signature.args, args), ir.VectorType(_FLOAT, WIDE))

    return Vector(WIDE)(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature.args, args)
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=4)

    return types.none(array, index, vector), emit


@intrinsic
def full(_: Any, scalar: Any) -> Any:
    return Vector(WIDE)(scalar), lambda *call: _vectors(*call)[0]


@intrinsic
def root(_: Any, vector: Any) -> Any:
    return vector(vector), lambda _, builder, __, args: _call(builder, f"llvm.sqrt.v{WIDE}f32", *args)


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, then, otherwise = _vectors(context, builder, signature, args)
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return Vector(WIDE)(left, right, then, otherwise), emit


@intrinsic
def lanes_below(_: Any, left: Any, right: Any) -> Any:
    """A mask with a bit for each lane where `left <= right`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.fcmp_ordered("<=", *_vectors(context, builder, signature, args))
        return builder.zext(builder.bitcast(bits, ir.IntType(WIDE)), ir.IntType(64))

    return types.int64(left, right), emit


@intrinsic
def lowest_lane(_: Any, mask: Any) -> Any:
    return mask(mask), lambda _, builder, __, args: builder.cttz(args[0], cgutils.true_bit)


def _define(symbol: Callable, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*_vectors(context, builder, signature, args), flags=["contract"])

        return Vector(WIDE)(left, right), emit

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba wants the lambda's signature)
        return (lambda left, right: apply(left, right)) if Vector(WIDE) in (left, right) else None


for _symbol, _instruction in {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul"}.items():
    _define(_symbol, _instruction)


def _products(lanes: int) -> Any:
    @intrinsic
    def products(_: Any, rows: Any, row: Any, columns: Any, column: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            left = _address(context, builder, signature.args[:2], args[:2])
            right = _address(context, builder, signature.args[2:], args[2:])
            depth = cgutils.unpack_tuple(builder, context.make_array(rows)(context, builder, args[0]).shape)[-1]
            sums = _multiply(builder, left, right, depth, lanes, int8=rows.dtype == types.int32)
            return context.make_tuple(builder, signature.return_type, sums)

        return types.UniTuple(Vector(lanes), ROWS)(rows, row, columns, column), emit

    return products


def _multiply_add(builder: Any, column: Any, row: Any, total: Any, int8: bool) -> Any:
    if not int8:
        return _call(builder, f"llvm.fma.v{_REGISTER}f32", column, row, total)
    if HAS_VNNI:
        return _call(builder, f"llvm.x86.avx512.vpdpbusd.{32 * _REGISTER}", total, column, row)
    octets, halves = ir.VectorType(ir.IntType(8), 32), ir.VectorType(ir.IntType(16), 16)
    factors = (builder.bitcast(factor, octets) for factor in (column, row))
    pairs = _call(builder, "llvm.x86.avx2.pmadd.ub.sw", *factors, result=halves)
    return builder.add(total, _call(builder, "llvm.x86.avx2.pmadd.wd", pairs, halves([1] * 16), result=total.type))


def _multiply(builder: Any, left: Any, right: Any, depth: Any, lanes: int, int8: bool) -> list[Any]:
    """[ROWS, depth] times [depth, lanes], with the sums held in registers. `depth` must be even."""
    size, number = depth.type, _INT if int8 else _FLOAT
    register, parts = ir.VectorType(number, _REGISTER), lanes // _REGISTER
    chains = max(1, _IN_FLIGHT // (ROWS * parts))  # narrow products sum the even and the odd terms apart
    sums = {
        (chain, row, part): cgutils.alloca_once_value(builder, ir.Constant(register, None))
        for chain in range(chains)
        for row in range(ROWS)
        for part in range(parts)
    }
    with cgutils.for_range_slice(builder, size(0), depth, size(chains)) as (start, _):
        for (chain, row, part), total in sums.items():
            term = builder.add(start, size(chain))
            scalar = _read(builder, builder.gep(left, [builder.add(builder.mul(depth, size(row)), term)]), number)
            at = builder.add(builder.mul(term, size(lanes)), size(part * _REGISTER))
            factors = _read(builder, builder.gep(right, [at]), register), _splat(builder, scalar, _REGISTER)
            builder.store(_multiply_add(builder, *factors, builder.load(total), int8), total)

    vectors = []
    for row in range(ROWS):
        pieces = [builder.load(sums[0, row, part]) for part in range(parts)]
        for chain in range(1, chains):
            add = builder.add if int8 else builder.fadd
            pieces = [add(piece, builder.load(sums[chain, row, part])) for part, piece in enumerate(pieces)]
        while len(pieces) > 1:
            both = range(2 * pieces[0].type.count)
            pieces = [_shuffle(builder, *pair, both) for pair in zip(pieces[::2], pieces[1::2], strict=True)]
        vectors.append(builder.sitofp(pieces[0], ir.VectorType(_FLOAT, lanes)) if int8 else pieces[0])
    return vectors


# `products(rows, index, columns, index)` multiplies the ROWS rows that start at one index by the [depth, lanes] matrix
# at the other. In int32 arrays each element is four bytes: signed in the rows, and unsigned in the columns.
products, narrow_products = _products(WIDE), _products(NARROW)
