"""Elementary functions in which the physics is written.

Here they act on torch tensors. The CPU kernel gives them a second meaning on SIMD vectors, so each
formula is written once and serves both.
"""

from typing import Any, TypeAlias

Real: TypeAlias = Any  # a tensor; inside the CPU kernel, a float or a SIMD vector


def sqrt(x: Real) -> Real:
    return x.sqrt()


def exp(x: Real) -> Real:
    return x.exp()


def expm1(x: Real) -> Real:
    return x.expm1()


def log(x: Real) -> Real:
    return x.log()


def cos(x: Real) -> Real:
    return x.cos()


def sin(x: Real) -> Real:
    return x.sin()


def maximum(x: Real, y: Real) -> Real:
    return x.clamp(min=y)


def minimum(x: Real, y: Real) -> Real:
    return x.clamp(max=y)


def where(condition: Real, x: Real, y: Real) -> Real:
    return x.where(condition, y)
