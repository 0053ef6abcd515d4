"""Readers of the text output of electronic-structure programs, which work step by step."""
