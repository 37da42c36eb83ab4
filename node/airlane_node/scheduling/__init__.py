"""Strategic deconfliction (SD), policies and lane metrics. Pure: no I/O, no gRPC."""
