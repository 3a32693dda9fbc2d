from torchsa.trainers.cli import main

main()
