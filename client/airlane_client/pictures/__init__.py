"""Pictures as single HTML files that work offline."""
