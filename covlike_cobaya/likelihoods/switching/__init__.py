"""The parts of `Corrected` and `Reweighted`: moving a χ² from one form to another."""
