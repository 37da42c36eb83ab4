"""What the authority stores, and the transaction through which it changes."""
