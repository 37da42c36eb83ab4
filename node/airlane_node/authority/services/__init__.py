"""The gRPC services, which only translate."""
