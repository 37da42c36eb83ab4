"""What the SDK and the servers share. None of it is public."""
