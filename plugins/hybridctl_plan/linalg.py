"""Small dense linear algebra on roots (``P = F'F``). For the built-in plugins only.

Scratch matrices W hold one column in each row, W[column, row], so that inner loops are contiguous.
"""

from __future__ import annotations

import math

from hybridctl_plan.jit import Matrix, Vector, kernel

EPS = 2.220446049250313e-16
TINY = 1e-290  # a sum of squares below this has lost its digits to underflow


@kernel
def dot(a: Vector, b: Vector, length: int) -> float:
    """Return the product of the first entries of two vectors."""
    total = 0.0
    for j in range(length):
        total += a[j] * b[j]
    return total


@kernel
def quadratic(L: Matrix, z: Vector) -> tuple[float, float]:
    """Return ½ z'Lz, and the size of its terms."""
    total = size = 0.0
    for a in range(len(z)):
        for b in range(len(z)):
            term = z[a] * L[a, b] * z[b]
            total += term
            size += abs(term)
    return total / 2.0, size


@kernel
def copy(source: Matrix, target: Matrix) -> None:
    """Copy a matrix into one that is at least as large."""
    for a in range(source.shape[0]):
        for b in range(source.shape[1]):
            target[a, b] = source[a, b]


@kernel
def apply(F: Matrix, Z: Matrix, W: Matrix) -> None:
    """Set column j of W to F times row j of Z."""
    for j in range(Z.shape[0]):
        for a in range(F.shape[0]):
            total = 0.0
            for b in range(F.shape[1]):
                total += F[a, b] * Z[j, b]
            W[j, a] = total


@kernel
def absorb(W: Matrix, columns: int, rows: int, free: int, R: Matrix) -> None:
    """Minimise ``|ξ|² + |W [ξ; y]|²`` over the first `free` variables, ξ.

    Householder reflections of [I 0; W] leave ``|R [ξ; y]|² + |W[free:] y|²``, with R upper
    triangular in ξ.
    """
    for j in range(free):
        square = 1.0
        for a in range(rows):
            square += W[j, a] * W[j, a]
        norm = R[j, j] = math.sqrt(square)
        inverse = 1.0 / (norm * (1.0 + norm))
        for c in range(j + 1, columns):
            along = 0.0
            for a in range(rows):
                along += W[j, a] * W[c, a]
            along *= inverse
            R[j, c] = along * (1.0 + norm)
            for a in range(rows):
                W[c, a] -= along * W[j, a]


@kernel
def triangularise(W: Matrix, first: int, columns: int, rows: int, F: Matrix) -> None:
    """Write the R of a QR factorisation of `columns` columns of W, from `first` on, into F."""
    for j in range(columns):
        pivot = first + j
        square = 0.0
        for a in range(j, rows):
            square += W[pivot, a] * W[pivot, a]
        for c in range(j):
            F[j, c] = 0.0
        if square < TINY:
            F[j, j] = inverse = 0.0
        else:
            F[j, j] = -math.copysign(math.sqrt(square), W[pivot, j])
            W[pivot, j] -= F[j, j]
            inverse = 1.0 / (F[j, j] * W[pivot, j])
        for c in range(j + 1, columns):
            along = 0.0
            for a in range(j, rows):
                along += W[pivot, a] * W[first + c, a]
            along *= inverse
            for a in range(j, rows):
                W[first + c, a] += along * W[pivot, a]
            F[j, c] = W[first + c, j]


@kernel
def diagonalise(C: Matrix, V: Matrix, d: int) -> None:
    """Jacobi's method: leave the eigenvalues on the diagonal of C, and the vectors in V's rows."""
    size = 0.0
    for a in range(d):
        for b in range(d):
            V[a, b] = 1.0 if a == b else 0.0
            size = max(size, abs(C[a, b]))
    for _ in range(60):
        rotated = False
        for a in range(d - 1):
            for b in range(a + 1, d):
                off = C[a, b]
                if not abs(off) > 0.25 * EPS * size:
                    continue
                rotated = True
                ratio = (C[b, b] - C[a, a]) / (2.0 * off)
                tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(1.0 + ratio * ratio))
                cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                sine = tangent * cosine
                low, high = C[a, a] - tangent * off, C[b, b] + tangent * off
                for j in range(d):
                    x, y = C[a, j], C[b, j]
                    C[a, j] = C[j, a] = cosine * x - sine * y
                    C[b, j] = C[j, b] = sine * x + cosine * y
                    x, y = V[a, j], V[b, j]
                    V[a, j], V[b, j] = cosine * x - sine * y, sine * x + cosine * y
                C[a, a], C[b, b], C[a, b], C[b, a] = low, high, 0.0, 0.0
        if not rotated:
            return
