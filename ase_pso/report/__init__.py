"""Reports of results, as tables, plots and HTML pages."""
