"""exp, log, sine and cosine for the kernel: polynomials on vectors, the C library on scalars."""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import overload, register_jitable

from iifit.physics import ops
from iifit.render.kernel.simd import FUSE, define_unary, llvm_call


class _Arithmetic:
    """Emits LLVM code for vectors of one floating-point type."""

    def __init__(self, builder: Any, like: Any) -> None:
        self.builder = builder
        self.floats = like.type
        self.single = isinstance(like.type.element, ir.FloatType)
        self.integers = ir.VectorType(ir.IntType(32 if self.single else 64), like.type.count)
        self.mantissa, self.bias = (23, 127) if self.single else (52, 1023)

    def constant(self, value: float) -> Any:
        kind = self.integers if isinstance(value, int) else self.floats
        return ir.Constant(kind, [value] * kind.count)

    def times(self, a: Any, b: Any) -> Any:
        return self.builder.fmul(a, self.constant(b) if isinstance(b, float) else b, flags=FUSE)

    def plus(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, self.constant(b) if isinstance(b, float) else b, flags=FUSE)

    def series(self, x: Any, coefficients: Sequence[float]) -> Any:
        result = self.constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            result = self.plus(self.times(result, x), coefficient)
        return result

    def split_exp(self, x: Any) -> tuple[Any, Any]:
        """(2^n, p) with exp(x) = 2^n (1 + p), for |x| < 87."""
        builder = self.builder
        n = llvm_call(builder, "rint", self.times(x, 1 / math.log(2)))
        rest = self.plus(self.times(n, -math.log(2)), x)
        terms = [1 / math.factorial(k) for k in range(1, 7 if self.single else 13)]
        exponent = builder.add(builder.fptosi(n, self.integers), self.constant(self.bias))
        power = builder.bitcast(builder.shl(exponent, self.constant(self.mantissa)), self.floats)
        return power, self.times(self.series(rest, terms), rest)


def _exp(builder: Any, x: Any) -> Any:
    math_ = _Arithmetic(builder, x)
    power, excess = math_.split_exp(x)
    return math_.plus(math_.times(power, excess), power)


def _expm1(builder: Any, x: Any) -> Any:
    math_ = _Arithmetic(builder, x)
    power, excess = math_.split_exp(x)
    return math_.plus(math_.times(power, excess), math_.plus(power, -1.0))


def _log(builder: Any, x: Any) -> Any:
    """x = 2^n m with m near 1, and ln m = 2 artanh((m - 1) / (m + 1))."""
    math_ = _Arithmetic(builder, x)
    shift = math_.constant(math_.mantissa)
    raw = builder.bitcast(x, math_.integers)
    root_half = builder.bitcast(math_.constant(math.sqrt(0.5)), math_.integers)
    n = builder.ashr(builder.sub(raw, root_half), shift)
    m = builder.bitcast(builder.sub(raw, builder.shl(n, shift)), math_.floats)
    ratio = builder.fdiv(math_.plus(m, -1.0), math_.plus(m, 1.0))
    terms = [2 / (2 * k + 1) for k in range(4 if math_.single else 10)]
    log_m = math_.times(math_.series(math_.times(ratio, ratio), terms), ratio)
    return math_.plus(math_.times(builder.sitofp(n, math_.floats), math.log(2)), log_m)


def _wave(builder: Any, angle: Any, odd: int) -> Any:
    """Cosine (odd = 0) or sine (odd = 1)."""
    math_ = _Arithmetic(builder, angle)
    turns = llvm_call(builder, "rint", math_.times(angle, 0.5 / math.pi))
    rest = math_.plus(math_.times(turns, -2 * math.pi), angle)
    terms = [(-1) ** k / math.factorial(2 * k + odd) for k in range(9 if math_.single else 14)]
    even = math_.series(math_.times(rest, rest), terms)
    return math_.times(even, rest) if odd else even


def _define_scalar(function: Any, scalar: Any) -> None:
    @overload(function, jit_options={"forceinline": True})
    def _(x):  # type: ignore[no-untyped-def]  # numba wants it to match the lambda's signature
        return (lambda x: scalar(x)) if isinstance(x, types.Number) else None


def _define_scalar_pair(function: Any, scalar: Any) -> None:
    @overload(function, jit_options={"forceinline": True})
    def _(x, y):  # type: ignore[no-untyped-def]
        scalars = isinstance(x, types.Number) and isinstance(y, types.Number)
        return (lambda x, y: scalar(x, y)) if scalars else None


def register() -> None:
    define_unary(ops.exp, _exp)
    define_unary(ops.expm1, _expm1)
    define_unary(ops.log, _log)
    define_unary(ops.cos, lambda builder, x: _wave(builder, x, 0))
    define_unary(ops.sin, lambda builder, x: _wave(builder, x, 1))
    for name in ("sqrt", "exp", "log", "cos", "sin"):
        _define_scalar(getattr(ops, name), getattr(math, name))
    # LLVM lifts exp out of a loop, but calls the library's expm1 on every pass.
    _define_scalar(ops.expm1, register_jitable(forceinline=True)(lambda x: math.exp(x) - 1.0))
    _define_scalar_pair(ops.maximum, max)
    _define_scalar_pair(ops.minimum, min)
