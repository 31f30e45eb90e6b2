"""Elementary functions in which the physics is written.

Here they act on torch tensors and numpy arrays. The CPU kernel gives them another meaning on SIMD
vectors, so each formula is written once and serves all three.
"""

from typing import Any, TypeAlias

import numpy as np

Real: TypeAlias = Any  # a tensor or an array; inside the CPU kernel, a float or a SIMD vector


def sqrt(x: Real) -> Real:
    return x.sqrt() if hasattr(x, "sqrt") else np.sqrt(x)


def exp(x: Real) -> Real:
    return x.exp() if hasattr(x, "exp") else np.exp(x)


def expm1(x: Real) -> Real:
    return x.expm1() if hasattr(x, "expm1") else np.expm1(x)


def log(x: Real) -> Real:
    return x.log() if hasattr(x, "log") else np.log(x)


def cos(x: Real) -> Real:
    return x.cos() if hasattr(x, "cos") else np.cos(x)


def sin(x: Real) -> Real:
    return x.sin() if hasattr(x, "sin") else np.sin(x)


def maximum(x: Real, y: Real) -> Real:
    return x.clip(min=y)


def minimum(x: Real, y: Real) -> Real:
    return x.clip(max=y)


def where(condition: Real, x: Real, y: Real) -> Real:
    return x.where(condition, y)


def floor(x: Real) -> Real:
    return x.floor() if hasattr(x, "floor") else np.floor(x)


def gather(table: Real, index: Real) -> Real:
    """Entries of a flat table at indices that are held as floats."""
    return table[index.long() if hasattr(index, "long") else index.astype(int)]
