"""The rules of each request. Every one works on a transaction, and waits for nothing."""
