"""Plain values. They do no I/O, and are all that the node's pure core may use."""
