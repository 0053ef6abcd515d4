"""The properties that a potential predicts, and checks of where it is unsafe."""
