"""What makes the stepper fast. Nothing here changes a result by more than rounding error."""
