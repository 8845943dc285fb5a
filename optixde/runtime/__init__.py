"""The one time loop: step sizes, outputs, checkpoints and results."""
