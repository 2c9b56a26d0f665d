from pins.folders import assert_same_json, stored  # noqa: F401  # TEMPORARY ALIAS

STORED = stored("release_0_1")  # TEMPORARY ALIAS
