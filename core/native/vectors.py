"""SIMD vectors for numba's compiled code.

They are LLVM's generic vectors, so they need no compiler and give the same results on every processor. LLVM
maps them to whatever registers it finds. They take +, -, * and either / or >> and &, with a vector or a
number on the right. Integers wrap around, and no two floating-point operations are fused.

`load` reads sixteen lanes at any place in an array, and `store` writes a vector there. `load_row` and
`store_row` move a whole row of a *table*: a field of a NumPy record, whose shape the compiler knows. A flat
field is a table of one row.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
Vector = Any
"""For annotations. A vector exists only in compiled code."""

_I32 = ir.IntType(32)


def in_lanes(count: int) -> int:
    """`count`, rounded up to whole vectors."""
    return count + -count % LANES


class VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES):
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType):
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def emit_shuffled(builder: Any, vector: Any, lanes: Any, following: Any = None) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(
        vector, vector if following is None else following, ir.VectorType(_I32, len(lanes))(lanes)
    )


def emit_repeated(builder: Any, number: Any, lanes: int = LANES) -> Any:
    vector = builder.insert_element(ir.VectorType(number.type, lanes)(None), number, _I32(0))
    return emit_shuffled(builder, vector, [0] * lanes)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, like: VectorType) -> Any:
    if kind == like:
        return value
    return emit_repeated(builder, context.cast(builder, value, kind, like.dtype), like.lanes)


def emit_call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _larger(builder: Any, a: Any, b: Any, *, than: str = ">") -> Any:
    compare = builder.icmp_signed if isinstance(a.type.element, ir.IntType) else builder.fcmp_ordered
    return builder.select(compare(than, a, b), a, b)


def emit_address(
    context: Any, builder: Any, kind: Any, array: Any, index_kind: Any, index: Any, lanes: int = LANES
) -> Any:
    """The address of an element of a C-contiguous array. A vector from there may run past the last axis."""
    array = context.make_array(kind)(context, builder, array)
    parts = zip(cgutils.unpack_tuple(builder, index), index_kind, strict=True)
    index = [context.cast(builder, part, part_kind, types.intp) for part, part_kind in parts]
    offset = index[0]
    for part, side in zip(index[1:], cgutils.unpack_tuple(builder, array.shape)[1:], strict=True):
        offset = builder.add(builder.mul(offset, side), part)
    if context.enable_boundscheck:
        for end in (offset, builder.add(offset, offset.type(lanes - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    return builder.gep(array.data, [offset])


def _define_operator(functions: tuple[Callable[..., Any], ...], on_integers: str, on_floats: str) -> None:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = signature.args
        emit = getattr(builder, on_floats if isinstance(left.dtype, types.Float) else on_integers)
        return emit(values[0], _as_vector(context, builder, values[1], right, left))

    def result_type(left: Any, right: Any) -> Any:
        fits = isinstance(left, VectorType) and (right == left or isinstance(right, types.Number))
        return left if fits else None

    for function in functions:
        type_callable(function)(lambda _: result_type)
        for right in (VectorType, types.Number):
            lower_builtin(function, VectorType, right)(generate)


_define_operator((operator.add, operator.iadd), "add", "fadd")
_define_operator((operator.sub,), "sub", "fsub")
_define_operator((operator.mul,), "mul", "fmul")
_define_operator((operator.truediv,), "", "fdiv")
_define_operator((operator.rshift,), "ashr", "")
_define_operator((operator.and_,), "and_", "")


@intrinsic
def zeros(_: Any, like: Any) -> Any:
    """A vector of the dtype of an array."""
    kind = VectorType(like.dtype)
    return kind(like), lambda context, *_: context.get_value_type(kind)(None)


def loading(lanes: int) -> Any:
    """A `load` for vectors of so many lanes."""

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = emit_address(context, builder, array, values[0], index, values[1], lanes)
            pointer = context.get_value_type(signature.return_type).as_pointer()
            return builder.load(builder.bitcast(address, pointer), align=1)

        return (VectorType(array.dtype, lanes)(array, index), generate) if array.layout == "C" else None

    return load


load = loading(LANES)
"""`load(array, index)` is the vector that starts at `array[index]`."""


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        address = emit_address(context, builder, array, values[0], index, values[1], vector.lanes)
        builder.store(values[2], builder.bitcast(address, values[2].type.as_pointer()), align=1)

    fits = array.layout == "C" and isinstance(vector, VectorType) and vector.dtype == array.dtype
    return (types.void(array, index, vector), generate) if fits else None


def _row_address(context: Any, builder: Any, table: Any, array: Any, row: Any) -> Any:
    kind = context.get_value_type(_row_type(table))
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, row, row.type(table.nitems // kind.count))
    start = context.make_array(table)(context, builder, array).data
    return builder.bitcast(builder.gep(start, [builder.mul(row, row.type(kind.count))]), kind.as_pointer())


def _row_type(table: Any) -> VectorType:
    return VectorType(table.dtype, table.shape[-1])


@intrinsic
def load_row(_: Any, table: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_row_address(context, builder, table, *values), align=1)

    return _row_type(table)(table, types.intp), generate


@intrinsic
def store_row(_: Any, table: Any, row: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _row_address(context, builder, table, *values[:2]), align=1)

    return (types.void(table, types.intp, vector), generate) if vector == _row_type(table) else None


@intrinsic
def prefetch(_: Any, table: Any, row: Any) -> Any:
    """Have the processor fetch a table's row while it does other work."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        start = builder.bitcast(_row_address(context, builder, table, *values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [start.type, _I32, _I32, _I32])
        builder.call(
            builder.module.declare_intrinsic("llvm.prefetch", fnty=kind), [start, *map(_I32, (0, 3, 1))]
        )

    return types.void(table, types.intp), generate


@intrinsic
def combination(_: Any, factors: Any, table: Any, count: Any) -> Any:
    """Σ factors[i] · table[i] over the first `count` rows of floats, from first to last."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        array = context.make_array(factors)(context, builder, values[0])
        stride, running = builder.extract_value(array.strides, 0), cgutils.alloca_once(builder, kind)
        builder.store(kind(None), running)
        with cgutils.for_range(builder, values[2]) as loop:
            factor = builder.load(cgutils.pointer_add(builder, array.data, builder.mul(loop.index, stride)))
            row = builder.load(_row_address(context, builder, table, values[1], loop.index), align=1)
            product = builder.fmul(emit_repeated(builder, factor, kind.count), row)
            builder.store(builder.fadd(builder.load(running), product), running)
        return builder.load(running)

    return _row_type(table)(factors, table, types.intp), generate


@intrinsic
def cast(_: Any, vector: Any, dtype: Any) -> Any:
    """Convert between integers and floats, or to shorter integers. The new type must hold the value."""
    if isinstance(dtype.dtype, types.Float):
        operation = "sitofp" if vector.dtype.signed else "uitofp"
    else:
        operation = "fptosi" if isinstance(vector.dtype, types.Float) else "trunc"

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, operation)(values[0], context.get_value_type(signature.return_type))

    return VectorType(dtype.dtype, vector.lanes)(vector, dtype), generate


@intrinsic
def rint(_: Any, vector: Any) -> Any:
    """The nearest integers, with ties to the even one."""
    return vector(vector), lambda _, builder, __, values: emit_call(builder, "rint", values[0])


@intrinsic
def floor(_: Any, floats: Any) -> Any:
    return floats(floats), lambda _, builder, __, values: emit_call(builder, "floor", values[0])


@intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        if isinstance(vector.dtype, types.Float):
            return emit_call(builder, "fabs", values[0])
        return _larger(builder, values[0], builder.neg(values[0]))

    return vector(vector), generate


@intrinsic
def with_sign_of(_: Any, floats: Any, signs: Any) -> Any:
    return floats(floats, signs), lambda _, builder, __, values: emit_call(builder, "copysign", *values)


@intrinsic
def nonzero_lanes(_: Any, integers: Any) -> Any:
    """For 64 lanes, a number whose bit k tells whether lane k is not zero."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return builder.bitcast(builder.icmp_signed("!=", values[0], values[0].type(None)), ir.IntType(64))

    return types.int64(integers), generate


@intrinsic
def sqrt(_: Any, floats: Any) -> Any:
    return floats(floats), lambda _, builder, __, values: emit_call(builder, "sqrt", values[0])


@intrinsic
def where_above(_: Any, floats: Any, bound: Any, vector: Any) -> Any:
    """`vector` in the lanes where `floats` is above `bound`, and zero in the others, also where it is NaN."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", values[0], _as_vector(context, builder, values[1], bound, floats))
        return builder.select(above, values[2], values[2].type(None))

    return vector(floats, bound, vector), generate


@intrinsic
def between(_: Any, vector: Any, low: Any, high: Any) -> Any:
    """Each lane, held within the range from `low` to `high`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        least, most = (
            _as_vector(context, builder, *pair, vector) for pair in zip(values[1:], (low, high), strict=True)
        )
        return _larger(builder, _larger(builder, values[0], least), most, than="<")

    return vector(vector, low, high), generate


@intrinsic
def clamp(_: Any, vector: Any, bound: Any) -> Any:
    """Each lane, held within the range from `-bound` to `bound`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        high = _as_vector(context, builder, values[1], bound, vector)
        low = builder.fneg(high) if isinstance(vector.dtype, types.Float) else builder.neg(high)
        return _larger(builder, _larger(builder, values[0], low), high, than="<")

    return vector(vector, bound), generate


@intrinsic
def zero_beyond(_: Any, integers: Any, bound: Any) -> Any:
    """Zero in place of each magnitude that reaches `bound`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        sizes = _larger(builder, values[0], builder.neg(values[0]))
        inside = builder.icmp_signed("<", sizes, _as_vector(context, builder, values[1], bound, integers))
        return builder.select(inside, values[0], values[0].type(None))

    return integers(integers, bound), generate


@intrinsic
def larger_magnitudes(_: Any, magnitudes: Any, integers: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _larger(builder, values[0], _larger(builder, values[1], builder.neg(values[1])))

    return integers(magnitudes, integers), generate


def _folded(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := vector.type.count // 2) > 0:
        vector = combine(*(emit_shuffled(builder, vector, range(first, first + half)) for first in (0, half)))
    return builder.extract_element(vector, _I32(0))


@intrinsic
def total(_: Any, floats: Any) -> Any:
    """The sum of 2^n lanes. It is always added by halves, so it does not depend on the processor."""
    return floats.dtype(floats), lambda _, builder, __, values: _folded(builder, values[0], builder.fadd)


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _folded(builder, values[0], lambda a, b: _larger(builder, a, b))

    return vector.dtype(vector), generate


def shuffling(order: Iterable[int]) -> Any:
    """A function that makes a new vector from these lanes of another."""
    lanes = tuple(map(int, order))

    @intrinsic
    def shuffled(_: Any, vector: Any) -> Any:
        kind = VectorType(vector.dtype, len(lanes))
        return kind(vector), lambda _, builder, __, values: emit_shuffled(builder, values[0], lanes)

    return shuffled


@intrinsic
def joined(_: Any, vectors: Any) -> Any:
    """A tuple of 2^n vectors as one."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0])
        while len(parts) > 1:
            both = range(2 * parts[0].type.count)
            parts = [emit_shuffled(builder, parts[i], both, parts[i + 1]) for i in range(0, len(parts), 2)]
        return parts[0]

    return VectorType(vectors[0].dtype, len(vectors) * vectors[0].lanes)(vectors), generate


@intrinsic
def split_in_eight(_: Any, vector: Any) -> Any:
    lanes = vector.lanes // 8

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [emit_shuffled(builder, values[0], range(i * lanes, (i + 1) * lanes)) for i in range(8)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(VectorType(vector.dtype, lanes), 8)(vector), generate


@intrinsic
def transposed(_: Any, rows: Any) -> Any:
    """Eight vectors of eight lanes, in three rounds of shuffles that are one instruction each."""
    rounds = {1: (0, 8, 1, 9, 4, 12, 5, 13), 2: (0, 1, 8, 9, 4, 5, 12, 13), 4: (0, 1, 2, 3, 8, 9, 10, 11)}

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0])
        for step, low in rounds.items():
            high = [lane + max(step, 2) for lane in low]
            parts = [
                emit_shuffled(builder, parts[i & ~step], high if i & step else low, parts[i | step])
                for i in range(8)
            ]
        return context.make_tuple(builder, rows, [parts[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)])

    return rows(rows), generate


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that starts on a cache line. A vector that straddles two costs two loads."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
