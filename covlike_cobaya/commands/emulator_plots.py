# TEMPORARY ALIAS
from covlike_cobaya.commands.plots.emulator import draw_correlation_parameters  # noqa: F401
