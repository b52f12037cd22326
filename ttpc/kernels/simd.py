"""Vector registers for numba, which has no way of its own to name them or the int8 dot product.

A `Vector` is a value inside a kernel: WIDE or NARROW float32 lanes, which add, subtract and multiply with their like
and with scalars. An index is a tuple, or one number that counts the array's own elements whatever is read there.
Nothing checks it, and it needs no alignment. All but the int8 products compile for any processor.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen
from numba.extending import models, overload, register_model

_config: Any = numba.config  # its attributes come from the environment
_FEATURES = (codegen.get_host_cpu_features() if _config.CPU_FEATURES is None else _config.CPU_FEATURES).split(",")
HAS_AVX2 = "+avx2" in _FEATURES and "+fma" in _FEATURES and not _config.DISABLE_JIT
_HAS_AVX512 = "+avx512bw" in _FEATURES
_HAS_VNNI = ("+avx512vnni" if _HAS_AVX512 else "+avxvnni") in _FEATURES
TOP_LEVEL = 127 if _HAS_VNNI else 63  # of the signed factors: without VNNI, 16 bits must hold the sum of two products

_REGISTER = 16 if _HAS_AVX512 else 8  # float32 lanes
ROWS = 4  # that `products` multiplies at once
WIDE = 64 if _HAS_AVX512 else 16  # lanes, so that ROWS vectors of sums fill half of the registers
NARROW = 16  # lanes, and the columns of a panel
LINE = 64  # bytes in a line of the cache
_IN_FLIGHT = 8  # independent sums that keep two multipliers of latency 4 busy
_FLOAT, _BYTE, _INT, _LONG = ir.FloatType(), ir.IntType(8), ir.IntType(32), ir.IntType(64)

intrinsic: Any = extending.intrinsic  # its annotations keep the first argument, which callers do not pass


def empty(*shape: int, dtype: Any = np.float32) -> np.ndarray:
    """Aligned to a line: a vector that straddles two takes twice as long to load."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    memory = np.empty(size + LINE, np.uint8)
    start = -memory.ctypes.data % LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def zeros(*shape: int, dtype: Any = np.float32) -> np.ndarray:
    (array := empty(*shape, dtype=dtype)).fill(0)
    return array


def padded(values: Any, *multiples: int, value: float = 0) -> np.ndarray:
    """An aligned copy, with the last axes lengthened to multiples of these numbers."""
    values = np.asarray(values)
    steps = (1,) * (values.ndim - len(multiples)) + multiples
    result = empty(*(size + -size % step for size, step in zip(values.shape, steps, strict=True)), dtype=values.dtype)
    result.fill(value)
    result[tuple(map(slice, values.shape))] = values
    return result


def panels(matrices: Any, lanes: int = NARROW) -> np.ndarray:
    """[..., rows, columns] as `products` reads it: [..., panels, rows, NARROW], with the columns padded to `lanes`."""
    wide = padded(matrices, lanes)
    return padded(wide.reshape(*wide.shape[:-1], -1, NARROW).swapaxes(-2, -3))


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


def _call(builder: Any, name: str, *args: Any, result: Any = None, **options: Any) -> Any:
    kind = ir.FunctionType(args[0].type if result is None else result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **options)


def _on_lanes(emit: Callable[..., Any], *kinds: Any, result: Any = None, lanes: int = 0) -> Any:
    """An operation whose `emit` gets vectors, with each scalar repeated in every lane. By default it gives one."""
    lanes = lanes or next(kind.lanes for kind in kinds if isinstance(kind, Vector))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        def vector(kind: Any, value: Any) -> Any:
            whole = kind == Vector(lanes)
            return value if whole else _splat(builder, context.cast(builder, value, kind, types.float32), lanes)

        return emit(builder, *map(vector, kinds, values))

    return (result or Vector(lanes))(*kinds), generate


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """Of an element, given the array and an index."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    if isinstance(kinds[1], types.Integer):
        return builder.gep(array.data, [context.cast(builder, values[1], kinds[1], types.intp)])
    pairs = zip(cgutils.unpack_tuple(builder, values[1]), kinds[1], strict=True)
    indices = [context.cast(builder, index, kind, types.intp) for index, kind in pairs]
    return cgutils.get_item_pointer(context, builder, kinds[0], array, indices)


def _read(builder: Any, address: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=1, typ=kind)


def _at_index(result: Any, emit: Callable[[Any, Any], Any]) -> Any:
    """A function of an array and an index, whose `emit` gets the address."""

    @intrinsic
    def function(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, _address(context, builder, signature.args, values))

        return result(array, index), generate

    return function


def _prefetch(builder: Any, address: Any) -> None:
    for_reading, into_every_cache, as_data = _INT(0), _INT(3), _INT(1)
    address = builder.bitcast(address, _BYTE.as_pointer())
    _call(builder, "llvm.prefetch.p0", address, for_reading, into_every_cache, as_data, result=ir.VoidType())


_WIDE, _NARROW, _OCTETS = ir.VectorType(_FLOAT, WIDE), ir.VectorType(_FLOAT, NARROW), ir.VectorType(_BYTE, NARROW)
wide_at = _at_index(Vector(WIDE), lambda builder, at: _read(builder, at, _WIDE))
narrow_at = _at_index(Vector(NARROW), lambda builder, at: _read(builder, at, _NARROW))
bytes_at = _at_index(Vector(NARROW), lambda builder, at: builder.uitofp(_read(builder, at, _OCTETS), _NARROW))
float_at = _at_index(types.float32, lambda builder, at: _read(builder, at, _FLOAT))
word_at = _at_index(types.int64, lambda builder, at: builder.zext(_read(builder, at, _INT), _LONG))  # unsigned
prefetch = _at_index(types.none, _prefetch)  # starts fetching a line; past the array's end it is harmless


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature.args, args)
        builder.store(args[2], builder.bitcast(address, args[2].type.as_pointer()), align=1)

    return types.none(array, index, vector), emit


@intrinsic
def wide(_: Any, scalar: Any) -> Any:
    return _on_lanes(lambda _, vector: vector, scalar, lanes=WIDE)


@intrinsic
def narrow(_: Any, scalar: Any) -> Any:
    return _on_lanes(lambda _, vector: vector, scalar, lanes=NARROW)


@intrinsic
def root(_: Any, vector: Any) -> Any:
    return _on_lanes(lambda builder, value: _call(builder, f"llvm.sqrt.v{vector.lanes}f32", value), vector)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return _call(builder, f"llvm.vector.reduce.fadd.v{vector.lanes}f32", _FLOAT(-0.0), value, fastmath=("reassoc",))

    return _on_lanes(emit, vector, result=types.float32)


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    return _on_lanes(lambda b, x, y, *both: b.select(b.fcmp_ordered("<", x, y), *both), left, right, then, otherwise)


def _comparison(symbol: str) -> Any:
    """A function that gives a mask, with a bit for each lane where the comparison holds. With NaN it does not."""

    def emit(builder: Any, left: Any, right: Any) -> Any:
        bits = builder.fcmp_ordered(symbol, left, right)
        return builder.zext(builder.bitcast(bits, ir.IntType(left.type.count)), _LONG)

    return intrinsic(lambda _, left, right: _on_lanes(emit, left, right, result=types.int64))


below, at_most, equal = map(_comparison, ("<", "<=", "=="))


@intrinsic
def lowest_lane(_: Any, mask: Any) -> Any:
    return mask(mask), lambda _, builder, __, args: builder.cttz(args[0], cgutils.true_bit)


@intrinsic
def count_lanes(_: Any, mask: Any) -> Any:
    return mask(mask), lambda _, builder, __, args: builder.ctpop(args[0])


def _define(symbol: Callable, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _on_lanes(lambda builder, *both: getattr(builder, instruction)(*both, flags=["contract"]), left, right)

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba wants the lambda's signature)
        return (lambda left, right: apply(left, right)) if Vector in (type(left), type(right)) else None


for _symbol, _instruction in {operator.add: "fadd", operator.sub: "fsub", operator.mul: "fmul"}.items():
    _define(_symbol, _instruction)


def _products(lanes: int) -> Any:
    @intrinsic
    def products(_: Any, rows: Any, row: Any, columns: Any, column: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            left = _address(context, builder, signature.args[:2], args[:2])
            right = _address(context, builder, signature.args[2:], args[2:])
            depth = cgutils.unpack_tuple(builder, context.make_array(rows)(context, builder, args[0]).shape)[-1]
            sums = _multiply(builder, left, right, depth, lanes, context.get_data_type(columns.dtype))
            return context.make_tuple(builder, signature.return_type, sums)

        return types.UniTuple(Vector(lanes), ROWS)(rows, row, columns, column), emit

    return products


def _multiply_add(builder: Any, column: Any, row: Any, onto: Any) -> Any:
    if column.type.element == _BYTE:
        column = builder.sitofp(column, row.type)
    if row.type.element == _FLOAT:
        return _call(builder, f"llvm.fmuladd.v{_REGISTER}f32", column, row, onto)
    if _HAS_VNNI:
        return _call(builder, f"llvm.x86.avx512.vpdpbusd.{32 * _REGISTER}", onto, column, row)
    names = ("avx512.pmaddubs.w.512", "avx512.pmaddw.d.512") if _HAS_AVX512 else ("avx2.pmadd.ub.sw", "avx2.pmadd.wd")
    octets, halves = ir.VectorType(_BYTE, 4 * _REGISTER), ir.VectorType(ir.IntType(16), 2 * _REGISTER)
    pairs = _call(builder, f"llvm.x86.{names[0]}", *(builder.bitcast(x, octets) for x in (column, row)), result=halves)
    return builder.add(onto, _call(builder, f"llvm.x86.{names[1]}", pairs, halves(1), result=onto.type))


def _multiply(builder: Any, left: Any, right: Any, depth: Any, lanes: int, element: Any) -> list[Any]:
    """[ROWS, depth] times the panels of [depth, lanes] of `element`, with the sums held in registers."""
    size, number, parts = depth.type, _INT if element == _INT else _FLOAT, lanes // _REGISTER
    chains = max(1, _IN_FLIGHT // (ROWS * parts))  # narrow products sum the even and the odd terms apart
    zero = ir.Constant(ir.VectorType(number, _REGISTER), None)
    sums = {place: cgutils.alloca_once_value(builder, zero) for place in np.ndindex(chains, ROWS, parts)}

    def add_term(term: Any, chain: int) -> None:
        for row, part in np.ndindex(ROWS, parts):
            scalar = _read(builder, builder.gep(left, [builder.add(builder.mul(depth, size(row)), term)]), number)
            panel, lane = divmod(part * _REGISTER, NARROW)
            at = builder.add(builder.mul(builder.add(builder.mul(depth, size(panel)), term), size(NARROW)), size(lane))
            column = _read(builder, builder.gep(right, [at]), ir.VectorType(element, _REGISTER))
            own = sums[chain, row, part]
            builder.store(_multiply_add(builder, column, _splat(builder, scalar, _REGISTER), builder.load(own)), own)

    whole = builder.and_(depth, size(-chains))
    with cgutils.for_range_slice(builder, size(0), whole, size(chains)) as (term, _):
        for chain in range(chains):
            add_term(builder.add(term, size(chain)), chain)
    with cgutils.for_range_slice(builder, whole, depth, size(1)) as (term, _):
        add_term(term, 0)

    vectors = []
    for row in range(ROWS):
        pieces = [builder.load(sums[0, row, part]) for part in range(parts)]
        for chain in range(1, chains):
            add = builder.add if number == _INT else builder.fadd
            pieces = [add(piece, builder.load(sums[chain, row, part])) for part, piece in enumerate(pieces)]
        while len(pieces) > 1:
            both = range(2 * pieces[0].type.count)
            pieces = [_shuffle(builder, *pair, both) for pair in zip(pieces[::2], pieces[1::2], strict=True)]
        vectors.append(builder.sitofp(pieces[0], ir.VectorType(_FLOAT, lanes)) if number == _INT else pieces[0])
    return vectors


# `products(rows, index, columns, index)` multiplies the ROWS rows that start at one index by the panels at the other.
# Float32 rows take float32 or int8 columns. In int32 arrays an element is four bytes, signed only in the rows.
products, narrow_products = _products(WIDE), _products(NARROW)
