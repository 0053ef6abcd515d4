"""The force field of any molecules: its templates and types, its priors, and its terms."""
