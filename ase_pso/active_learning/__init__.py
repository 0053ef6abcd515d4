"""Active learning: fitting a potential to a costly calculator, and finding stable structures."""
