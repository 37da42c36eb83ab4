"""Lanes, geometry, the separation proof and routing. Pure: no I/O, no gRPC."""
