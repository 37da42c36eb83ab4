"""Terminal output and offline pages, for both commands."""
