"""ACT DR6 lensing band powers: a subclass that turns CAMB's spectrum into a prediction."""

from covlike_cobaya import Hartlap
from covlike_cobaya.inputs import read_matrix


class ACTLensing(Hartlap):
    """Hartlap, as ACT's own likelihood uses. Change the base class to change the form."""

    #: A table of L and one window a band. A class attribute is a YAML option.
    windows: str = "kk_window_functions.txt"

    def initialize(self):
        super().initialize()
        table = read_matrix(self.windows, "windows", self.path)
        self._ell = table[:, 0].astype(int)
        # From the potential to the convergence: C^κκ = [L(L + 1)/2]² C^φφ.
        self._binning = table[:, 1:].T * (table[:, 0] * (table[:, 0] + 1) / 2) ** 2

    def get_requirements(self):
        return {"Cl": {"pp": self._ell.max()}}

    def predict(self, **params):
        return self._binning @ self.provider.get_Cl()["pp"][self._ell]
