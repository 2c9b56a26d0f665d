"""Evaluate a run's model at many points: in this process, in several, or on MPI ranks."""

from covlike_cobaya.diagnostics.parallel.evaluator import Evaluator
from covlike_cobaya.diagnostics.parallel.workers import mpi_executor

__all__ = ["Evaluator", "mpi_executor"]
