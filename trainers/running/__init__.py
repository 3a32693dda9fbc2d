"""What every training loop shares: the `Run`, TensorBoard, the terminal and plots."""
