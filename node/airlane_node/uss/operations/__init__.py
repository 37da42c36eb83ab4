"""What an operator can ask of its node."""
