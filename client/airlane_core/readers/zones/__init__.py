"""The one reader of no-fly zones, for a build and for a closure alike."""
