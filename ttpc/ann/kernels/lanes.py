"""What the index does with `ttpc.support.simd`'s narrow vectors, of sixteen floats.

These are LLVM's portable operations, so they compile for any processor. An index into an array counts that array's own
elements whatever is read there, and needs no alignment.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ttpc.support.simd import NARROW, Vector, intrinsic

WIDTH = NARROW
_LANES = Vector(WIDTH)
_FLOAT, _INT32, _INT64 = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_FLOAT, WIDTH)


def padded(count: int) -> int:
    """`count`, rounded up to whole lanes."""
    return -(-count // WIDTH) * WIDTH


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values, **options)


def _on_values(signature: Any, emit: Callable[..., Any]) -> tuple[Any, Any]:
    return signature, lambda context, builder, _, values: emit(builder, *values)


def _on_memory(signature: Any, pointee: Any, emit: Callable[..., Any]) -> tuple[Any, Any]:
    """For operations whose first two arguments are an array and an index. `emit` gets a pointer in their place."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        result = emit(builder, builder.bitcast(builder.gep(data, [values[1]]), pointee.as_pointer()), *values[2:])
        return context.get_dummy_value() if signature.return_type == types.void else result

    return signature, generate


def _load(builder: Any, pointer: Any) -> Any:
    return builder.load(pointer, align=1)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    return _on_memory(_LANES(array, types.int64), _VECTOR, _load)


@intrinsic
def load_bytes(_: Any, array: Any, index: Any) -> Any:
    """Sixteen unsigned bytes, as floats."""
    octets = ir.VectorType(ir.IntType(8), WIDTH)
    return _on_memory(_LANES(array, types.int64), octets, lambda b, pointer: b.uitofp(_load(b, pointer), _VECTOR))


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    signature = types.void(array, types.int64, _LANES)
    return _on_memory(signature, _VECTOR, lambda b, pointer, lanes: b.store(lanes, pointer, align=1))


@intrinsic
def float_at(_: Any, array: Any, index: Any) -> Any:
    return _on_memory(types.float32(array, types.int64), _FLOAT, _load)


@intrinsic
def word_at(_: Any, array: Any, index: Any) -> Any:
    """Four bytes as an unsigned number."""
    return _on_memory(types.int64(array, types.int64), _INT32, lambda b, pointer: b.zext(_load(b, pointer), _INT64))


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching a cache line. An index past the array's end is harmless."""
    for_reading, into_every_cache, as_data = _INT32(0), _INT32(3), _INT32(1)

    def emit(builder: Any, pointer: Any) -> None:
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, for_reading, into_every_cache, as_data)

    return _on_memory(types.void(array, types.int64), ir.IntType(8), emit)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    def emit(builder: Any, scalar: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), scalar, _INT32(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)(None))

    return _on_values(_LANES(types.float32), emit)


@intrinsic
def add(_: Any, left: Any, right: Any) -> Any:
    return _on_values(_LANES(_LANES, _LANES), lambda b, x, y: b.fadd(x, y))


@intrinsic
def subtract(_: Any, left: Any, right: Any) -> Any:
    return _on_values(_LANES(_LANES, _LANES), lambda b, x, y: b.fsub(x, y))


@intrinsic
def multiply_add(_: Any, left: Any, right: Any, onto: Any) -> Any:
    return _on_values(_LANES(_LANES, _LANES, _LANES), lambda b, *xs: _call(b, "llvm.fmuladd.v16f32", _VECTOR, *xs))


@intrinsic
def lesser(_: Any, new: Any, old: Any) -> Any:
    """Lane by lane. A NaN in `new` is passed over."""
    return _on_values(_LANES(_LANES, _LANES), lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))


@intrinsic
def total(_: Any, lanes: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return _call(builder, "llvm.vector.reduce.fadd.v16f32", _FLOAT, _FLOAT(-0.0), value, fastmath=("reassoc",))

    return _on_values(types.float32(_LANES), emit)


def _comparison(operator: str) -> tuple[Any, Any]:
    def emit(builder: Any, left: Any, right: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered(operator, left, right), ir.IntType(WIDTH)), _INT64)

    return _on_values(types.int64(_LANES, _LANES), emit)


@intrinsic
def below(_: Any, left: Any, right: Any) -> Any:
    """A bit for each lane where `left < right`."""
    return _comparison("<")


@intrinsic
def at_most(_: Any, left: Any, right: Any) -> Any:
    return _comparison("<=")


@intrinsic
def count_bits(_: Any, bits: Any) -> Any:
    return _on_values(types.int64(types.int64), lambda b, x: b.ctpop(x))
