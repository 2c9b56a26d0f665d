# TEMPORARY ALIAS
from covlike_cobaya.commands.demo.survey import TRUTH, synthetic_tables  # noqa: F401
