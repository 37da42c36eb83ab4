"""HTTP and JSON for every RPC that a profile may call, derived from the protos."""
