"""The option ``simulations``: mocks of the data vector. Start from `joining.read_simulations`.

Each source is read into `uncut.UncutSimulations`, by `from_tables` or by `from_files`. The sources
are then joined and cut (`joining`), and searched for bad mocks (`screening`). What is left is a
`Simulations`, which gives the sample covariance.
"""

from covlike_cobaya.inputs.simulations.sample import Simulations as Simulations
