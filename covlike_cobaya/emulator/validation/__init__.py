"""Test an emulator on simulations that it has not seen. Start reading at `verdict`.

`leave_one_out` compares each part's errors with those that the emulator states. That cannot show an
error which all design points share, so `held_out` also scores the whole likelihood on unseen seeds.
"""

from covlike_cobaya.emulator.validation.leave_one_out import HONEST_UP_TO

__all__ = ["HONEST_UP_TO"]
