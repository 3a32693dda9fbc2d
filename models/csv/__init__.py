"""Reading series from CSV files as people save them, and writing results beside them."""
