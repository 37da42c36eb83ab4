"""The SDK's clients."""
