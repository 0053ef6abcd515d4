"""From a costly calculator to a potential and its stable structures."""
