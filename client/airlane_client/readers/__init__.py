"""Users' own files: sheets, changes and areas."""
