"""What a potential predicts, and where it is unsafe."""
