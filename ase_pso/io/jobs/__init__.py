"""Job files: a whole fit, stated in TOML."""
