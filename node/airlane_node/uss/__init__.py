"""The USS node: private flights and a verified replica of the anonymous schedule."""
