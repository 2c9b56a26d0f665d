"""Move a chain to another form, with no theory call (Sellentin & Heavens 2016, Sec. 4.3)."""

from covlike_cobaya.diagnostics.reweighting.chain import Chain, read_chain
from covlike_cobaya.diagnostics.reweighting.result import Reweighting
from covlike_cobaya.diagnostics.reweighting.run import reweight

__all__ = ["Chain", "Reweighting", "read_chain", "reweight"]
