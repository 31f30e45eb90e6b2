"""The compiled CPU path: the same cells and formulas as the torch path, on SIMD vectors."""
