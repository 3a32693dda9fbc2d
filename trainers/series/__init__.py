"""Jobs on a series in a CSV file, which write their results beside its rows."""
