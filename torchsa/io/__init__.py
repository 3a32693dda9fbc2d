"""What leaves the process: saved state, text files, and messages between ranks."""
