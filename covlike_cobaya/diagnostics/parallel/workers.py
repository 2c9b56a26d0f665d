"""Where the workers of an `Evaluator` come from: MPI ranks, or fresh processes."""

import atexit
import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import cast

from cobaya import mpi

from covlike_cobaya.diagnostics.parallel.pool import ProcessPool
from covlike_cobaya.errors import InputError


@contextmanager
def mpi_executor() -> Iterator[Executor | int | None]:
    """What to give `Evaluator` as ``jobs`` in a program that mpirun may have started.

    Use it in a ``with`` statement. Rank 0 gets mpi4py's executor. The other ranks do its work
    until it leaves the block, and then get None. Outside mpirun the result is 1.
    """
    if not mpi.more_than_one_process():
        sizes = [os.environ.get(name, "1") for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")]
        if set(sizes) != {"1"} and not os.environ.get("COBAYA_NOMPI"):
            raise InputError(
                "mpirun started several copies, but they cannot reach each other, so each would "
                "do all the work. Install an mpi4py built for this MPI, or use --jobs without it."
            )
        yield 1
        return
    from mpi4py.futures import MPICommExecutor

    mpi.set_mpi_disabled()  # or Cobaya would wait for every rank while one builds its model
    with MPICommExecutor() as executor:
        yield cast(Executor | None, executor)


@contextmanager
def process_pool(count: int) -> Iterator[Executor]:
    """Worker processes. An error or an interrupt in the block kills them at once."""
    unset = "OMP_NUM_THREADS" not in os.environ
    if unset:  # or each worker would take every core
        os.environ["OMP_NUM_THREADS"] = str(max((os.cpu_count() or 1) // count, 1))
    pool = ProcessPool(count)
    atexit.register(pool.kill)  # or a script that never leaves the block would wait for them
    try:
        yield pool
        pool.finish()
    finally:
        pool.kill()
        atexit.unregister(pool.kill)
        if unset:
            del os.environ["OMP_NUM_THREADS"]
