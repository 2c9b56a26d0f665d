"""Where the workers of an `Evaluator` come from: MPI ranks, or fresh processes."""

import multiprocessing
import os
import signal
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from typing import cast

from cobaya import mpi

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
    """Fresh processes, since a fork of a running OpenMP code such as CAMB can hang."""
    unset = "OMP_NUM_THREADS" not in os.environ
    if unset:  # or each worker would take every core
        os.environ["OMP_NUM_THREADS"] = str(max((os.cpu_count() or 1) // count, 1))
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_process)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        if unset:
            del os.environ["OMP_NUM_THREADS"]


def _start_process() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends the work
    os.dup2(2, 1)  # standard output holds the report alone
    mpi.set_mpi_disabled()
