"""The command, with little time between checkpoints, for the test that kills it."""

from torchsa.trainers.cli import main
from torchsa.trainers.running import run

run._SAVE_SECONDS = 0.3
main()
