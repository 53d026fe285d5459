"""How many cores there are, and how to keep BLAS on one of them."""

import os

# The matrices are small: more BLAS threads only spin, and take the cores from other estimators.
ONE_BLAS_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def limit_blas() -> None:
    """Use one BLAS thread unless the user has chosen otherwise. Call before numpy is imported."""
    for key, value in ONE_BLAS_THREAD.items():
        os.environ.setdefault(key, value)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
