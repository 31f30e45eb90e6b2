"""An explicit SIMD vector type for numba. LLVM maps it onto whatever the processor has.

Auto-vectorisation gives up on exp, log and scattered updates; with this type nothing is left to it.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from iifit.physics import ops

intrinsic: Any = extending.intrinsic  # its own annotations count the typing context as an argument


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    scalar = context.cast(builder, value, kind, vector.dtype)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    everywhere = ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
    return builder.shuffle_vector(first, empty, everywhere)


def _pointer(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    address = builder.gep(array.data, [args[1]])
    return builder.bitcast(address, context.get_value_type(vector).as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`lanes` values of a contiguous array from a flat index. Bounds are not checked."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, vector), align=1)

    return vector(array, types.intp, lanes), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    if array.dtype != vector.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, vector), align=1)

    return types.void(array, types.intp, vector), emit


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """An integer whose bit i is lane i of a comparison."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(mask.lanes)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum over lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = [builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(vector.lanes)]
        while len(lanes) > 1:
            lanes = [builder.fadd(lanes.pop(), lanes.pop()) for _ in range(len(lanes) // 2)]
        return lanes[0]

    return vector.dtype(vector), emit


def shuffler(indices: Sequence[int]) -> Any:
    """An intrinsic that picks these lanes from two vectors laid end to end."""

    @intrinsic
    def function(_: Any, a: Any, b: Any) -> Any:
        pattern = ir.Constant(ir.VectorType(ir.IntType(32), len(indices)), list(indices))

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.shuffle_vector(*args, pattern)

        return Vector(a.dtype, len(indices))(a, b), emit

    return function


def lanewise(build: Callable[..., Any], compares: bool = False) -> Any:
    """An intrinsic of two arguments from `build(builder, a, b)`; scalars are broadcast."""

    @intrinsic
    def function(_: Any, a: Any, b: Any) -> Any:
        vector = a if isinstance(a, Vector) else b

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(args, signature.args, strict=True)
            return build(builder, *(_broadcast(context, builder, *pair, vector) for pair in pairs))

        return (Vector(types.boolean, vector.lanes) if compares else vector)(a, b), emit

    return function


def llvm_call(builder: Any, name: str, value: Any) -> Any:
    """Apply an LLVM floating-point intrinsic of one argument."""
    width = 32 if isinstance(value.type.element, ir.FloatType) else 64
    kind = ir.FunctionType(value.type, [value.type])
    full_name = f"llvm.{name}.v{value.type.count}f{width}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, full_name), [value])


def define_unary(function: Callable[..., Any], build: Callable[[Any, Any], Any]) -> None:
    """Give a function of one argument its meaning on vectors."""
    apply = lanewise(lambda builder, x, _: build(builder, x))

    @overload(function, jit_options={"forceinline": True})
    def _(x):  # type: ignore[no-untyped-def]  # numba wants it to match the lambda's signature
        return (lambda x: apply(x, x)) if isinstance(x, Vector) else None


def _define_binary(function: Any, build: Callable[..., Any], compares: bool = False) -> None:
    apply = lanewise(build, compares)

    @overload(function, jit_options={"forceinline": True})
    def _(x, y):  # type: ignore[no-untyped-def]
        if isinstance(x, Vector) or isinstance(y, Vector):
            return lambda x, y: apply(x, y)
        return None


@intrinsic
def _select(_: Any, mask: Any, x: Any, y: Any) -> Any:
    return x(mask, x, y), lambda context, builder, signature, args: builder.select(*args)


@overload(ops.where, jit_options={"forceinline": True})
def _where(condition, x, y):  # type: ignore[no-untyped-def]
    return lambda condition, x, y: _select(condition, x, y)


@intrinsic
def _gather(_: Any, array: Any, indices: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        whole = builder.fptosi(args[1], ir.VectorType(ir.IntType(32), indices.lanes))
        found = args[1]
        for lane in map(ir.IntType(32), range(indices.lanes)):
            value = builder.load(builder.gep(data, [builder.extract_element(whole, lane)]))
            found = builder.insert_element(found, value, lane)
        return found

    return indices(array, indices), emit


@overload(ops.gather, jit_options={"forceinline": True})
def _gather_lanes(table, index):  # type: ignore[no-untyped-def]
    return lambda table, index: _gather(table, index)


LANES = 16
FUSE = ("contract",)
_define_binary(operator.add, lambda b, x, y: b.fadd(x, y, flags=FUSE))
_define_binary(operator.sub, lambda b, x, y: b.fsub(x, y, flags=FUSE))
_define_binary(operator.mul, lambda b, x, y: b.fmul(x, y, flags=FUSE))
_define_binary(operator.truediv, lambda b, x, y: b.fdiv(x, y))
_define_binary(operator.and_, lambda b, x, y: b.and_(x, y))
_define_binary(operator.or_, lambda b, x, y: b.or_(x, y))
_define_binary(operator.gt, lambda b, x, y: b.fcmp_ordered(">", x, y), compares=True)
_define_binary(ops.maximum, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
_define_binary(ops.minimum, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
define_unary(operator.invert, lambda b, x: b.xor(x, ir.Constant(x.type, [1] * x.type.count)))
define_unary(abs, lambda b, x: llvm_call(b, "fabs", x))
define_unary(ops.sqrt, lambda b, x: llvm_call(b, "sqrt", x))
define_unary(ops.floor, lambda b, x: llvm_call(b, "floor", x))
