"""Linear algebra inside kernels, for matrices so small that a call to BLAS would cost more than the work."""

from onboard.slam.arrays import Array, subroutine


@subroutine
def multiply(A: Array, B: Array, out: Array) -> None:
    """Fill the top left of `out` with A B. The zeros of A cost nothing."""
    for i in range(A.shape[0]):
        for j in range(B.shape[1]):
            out[i, j] = 0.0
        for k in range(A.shape[1]):
            gain = A[i, k]
            if gain != 0.0:
                for j in range(B.shape[1]):
                    out[i, j] += gain * B[k, j]


@subroutine
def invert_positive(A: Array) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan elimination."""
    size = len(A)
    for pivot in range(size):
        gain, A[pivot, pivot] = 1.0 / A[pivot, pivot], 1.0
        for k in range(size):
            A[pivot, k] *= gain
        for row in range(size):
            if row != pivot:
                factor, A[row, pivot] = A[row, pivot], 0.0
                for k in range(size):
                    A[row, k] -= factor * A[pivot, k]


@subroutine
def solve_positive(A: Array, b: Array) -> None:
    """Solve a positive definite system by elimination. The solution replaces b, and A is spoilt."""
    size = len(b)
    for pivot in range(size):
        for row in range(size):
            if row != pivot:
                factor = A[row, pivot] / A[pivot, pivot]
                for column in range(pivot, size):
                    A[row, column] -= factor * A[pivot, column]
                b[row] -= factor * b[pivot]
    for row in range(size):
        b[row] /= A[row, row]
