"""The one writer, and the work that it is given unasked or after a proof."""
