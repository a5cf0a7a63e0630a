"""Reading a sweep's table: summaries, tests, plots and reports."""
