"""Values to and from our own files and protocol messages."""
