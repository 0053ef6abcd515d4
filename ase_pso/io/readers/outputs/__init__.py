"""The text output of electronic-structure programs, read step by step."""
