"""Short vectors for Numba: `LANES` neighbouring pixels of one row as a single value.

LLVM's loop vectoriser gives up on stencils over ten arrays that might overlap. Kernels written
with these values are vectorised by construction, for whatever processor compiles them. Vectors
take `+`, `-`, `*` and `/`, with each other or with numbers, which are cast to the vector's type.

A kernel that holds many values at once uses half vectors, of which twice as many fit the registers.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from tvstokes_mpi.workspace import LANES

Vector: TypeAlias = Any

HALF = LANES // 2

_INT = ir.IntType(32)
_INDICES = ir.VectorType(_INT, LANES)
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040  # the FTZ and DAZ bits of the MXCSR register


class _VectorType(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, kind.lanes))


def _repeat(builder: Any, number: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(number.type, lanes), ir.Undefined)
    zeros = ir.VectorType(_INT, lanes)(None)
    return builder.shuffle_vector(builder.insert_element(empty, number, _INT(0)), empty, zeros)


def _cast(context: Any, builder: Any, value: Any, kind: Any, wanted: _VectorType) -> Any:
    if not isinstance(kind, _VectorType):
        return _repeat(builder, context.cast(builder, value, kind, wanted.dtype), wanted.lanes)
    if kind == wanted:
        return value
    resize = builder.fpext if wanted.dtype == types.float64 else builder.fptrunc
    return resize(value, context.get_value_type(wanted))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    plane = context.make_array(signature.args[0])(context, builder, args[0])
    offset = builder.mul(args[1], builder.extract_value(plane.strides, 0))
    row = builder.gep(builder.bitcast(plane.data, cgutils.voidptr_t), [offset])
    pixel = builder.gep(builder.bitcast(row, plane.data.type), [args[2]])
    vector = context.get_value_type(_VectorType(signature.args[0].dtype))
    return builder.bitcast(pixel, vector.as_pointer())


def _root(builder: Any, value: Any, flags: tuple[str, ...] = ()) -> Any:
    name = f"llvm.sqrt.v{LANES}f{32 if value.type.element == ir.FloatType() else 64}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(value.type, [value.type]), name)
    return builder.call(function, [value], fastmath=flags)


@intrinsic
def load(typing: Any, plane: Any, i: Any, j: Any) -> Any:
    """`plane[i, j : j + LANES]`, where indices outside the plane reach its margins."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _VectorType(plane.dtype)(plane, types.intp, types.intp), build


@intrinsic
def store(typing: Any, plane: Any, i: Any, j: Any, value: Any) -> Any:
    """`plane[i, j : j + LANES] = value`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = _cast(context, builder, args[3], value, _VectorType(plane.dtype))
        builder.store(vector, _address(context, builder, signature, args), align=4)

    return types.void(plane, types.intp, types.intp, value), build


def _address_of_half(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    values = context.make_array(signature.args[0])(context, builder, args[0])
    vector = context.get_value_type(_VectorType(signature.args[0].dtype, HALF))
    return builder.bitcast(builder.gep(values.data, [args[1]]), vector.as_pointer())


@intrinsic
def load_half(typing: Any, values: Any, j: Any) -> Any:
    """`values.flat[j : j + HALF]`, of a contiguous array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address_of_half(context, builder, signature, args), align=4)

    return _VectorType(values.dtype, HALF)(values, types.intp), build


@intrinsic
def store_half(typing: Any, values: Any, j: Any, value: Any) -> Any:
    """`values.flat[j : j + HALF] = value`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address_of_half(context, builder, signature, args), align=4)

    return types.void(values, types.intp, _VectorType(values.dtype, HALF)), build


def _swapping_orders(step: int) -> tuple[Any, Any]:
    """Return the two shuffles that swap the upper row's odd runs of `step` lanes with the lower row's even runs.

    LLVM numbers the lanes of the upper row from 0, and those of the lower row from `HALF`.
    """
    upper = list(range(HALF))
    lower = list(range(HALF, 2 * HALF))
    for lane in range(HALF):
        if lane & step:
            upper[lane], lower[lane - step] = lower[lane - step], upper[lane]
    indices = ir.VectorType(_INT, HALF)
    return indices(upper), indices(lower)


@intrinsic
def transposed(typing: Any, rows: Any) -> Any:
    """Transpose a square, given as a tuple of `HALF` half vectors."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vectors = cgutils.unpack_tuple(builder, args[0])
        # Swap the off-diagonal quarters of each square of 2 x 2, then of 4 x 4 and then of 8 x 8.
        for step in 1, 2, 4:
            upper, lower = _swapping_orders(step)
            for n in range(HALF):
                if not n & step:
                    pair = vectors[n], vectors[n + step]
                    vectors[n] = builder.shuffle_vector(*pair, upper)
                    vectors[n + step] = builder.shuffle_vector(*pair, lower)
        return context.make_tuple(builder, rows, vectors)

    return rows(rows), build


@intrinsic
def opaque(typing: Any, j: Any) -> Any:
    """`j`, hidden from LLVM, which would give each row in a loop its own counter and run out of registers."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.asm(kind, "", "=r,0", [args[0]], side_effect=False)

    return types.intp(types.intp), build


@intrinsic
def wide(typing: Any, value: Any) -> Any:
    """A number or a vector as a float64 vector."""
    wanted = _VectorType(types.float64)
    return wanted(value), lambda context, builder, _, args: _cast(context, builder, args[0], value, wanted)


@intrinsic
def before(typing: Any, value: Any, j: Any, stop: Any) -> Any:
    """The vector of the columns from `j` on, with zeros from column `stop` on. A `stop` of None costs nothing."""
    if isinstance(stop, types.NoneType):
        return value(value, types.intp, stop), lambda _, __, ___, args: args[0]

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = _repeat(builder, builder.trunc(builder.sub(args[2], args[1]), _INT), value.lanes)
        kept = builder.icmp_signed("<", count.type(list(range(value.lanes))), count)
        return builder.select(kept, args[0], args[0].type(None))

    return value(value, types.intp, types.intp), build


@intrinsic
def shifted(typing: Any, previous: Any, value: Any) -> Any:
    """The left neighbours of `value`, given the vector that precedes it in its row."""
    order = _INDICES(list(range(LANES - 1, 2 * LANES - 1)))
    return value(value, value), lambda _, builder, __, args: builder.shuffle_vector(*args, order)


@intrinsic
def pair_sums(typing: Any, first: Any, second: Any) -> Any:
    """The sums of each two neighbouring lanes, of two vectors that follow each other in a row."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        even = builder.shuffle_vector(*args, _INDICES(list(range(0, 2 * LANES, 2))))
        odd = builder.shuffle_vector(*args, _INDICES(list(range(1, 2 * LANES, 2))))
        return builder.fadd(even, odd)

    return first(first, first), build


@intrinsic
def repeated(typing: Any, value: Any, is_odd: Any) -> Any:
    """Repeat each of the first lanes twice. If `is_odd`, the very first comes only once."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        even = builder.shuffle_vector(args[0], args[0], _INDICES([lane // 2 for lane in range(LANES)]))
        odd = builder.shuffle_vector(args[0], args[0], _INDICES([(lane + 1) // 2 for lane in range(LANES)]))
        return builder.select(args[1], odd, even)

    return value(value, types.boolean), build


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = builder.extract_element(args[0], _INT(0))
        for lane in range(1, value.lanes):
            result = builder.fadd(result, builder.extract_element(args[0], _INT(lane)))
        return result

    return value.dtype(value), build


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The square root of each lane."""
    return value(value), lambda _, builder, __, args: _root(builder, args[0])


@intrinsic
def shrinkage(typing: Any, square: Any) -> Any:
    """`1 / sqrt(max(square, 1))`: the factor that clips a vector of that squared length to the unit disc."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        one = args[0].type([1.0] * LANES)
        larger = builder.select(builder.fcmp_ordered(">", args[0], one), args[0], one)
        # "fast" lets LLVM take the processor's reciprocal root plus a Newton step: 2 ulp in float32.
        return builder.fdiv(one, _root(builder, larger, ("fast",)), flags=("fast",))

    return square(square), build


def _control_register(builder: Any, instruction: str, slot: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{instruction}")
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])


@intrinsic
def flush_denormals(typing: Any) -> Any:
    """Treat denormal numbers, which are slow on x86, as zero. Returns the mode for `restore_mode`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _IS_X86:
            return _INT(0)
        slot = cgutils.alloca_once(builder, _INT)
        _control_register(builder, "stmxcsr", slot)
        mode = builder.load(slot)
        builder.store(builder.or_(mode, _INT(_FLUSH_TO_ZERO)), slot)
        _control_register(builder, "ldmxcsr", slot)
        return mode

    return types.int32(), build


@intrinsic
def restore_mode(typing: Any, mode: Any) -> Any:
    """Undo `flush_denormals`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        if _IS_X86:
            _control_register(builder, "ldmxcsr", cgutils.alloca_once_value(builder, args[0]))

    return types.void(types.int32), build


def _define(operators: tuple[Callable[..., Any], ...], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        result = a if isinstance(a, _VectorType) else b

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            left, right = _cast(context, builder, args[0], a, result), _cast(context, builder, args[1], b, result)
            return getattr(builder, instruction)(left, right, flags=("contract",))

        return result(a, b), build

    def choose(a: Any, b: Any) -> Any:
        if isinstance(a, _VectorType) or isinstance(b, _VectorType):
            return lambda a, b: apply(a, b)
        return None

    for each in operators:
        overload(each, jit_options={"forceinline": True}, strict=False)(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")
