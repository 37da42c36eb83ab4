"""Users' files that both commands read: sheets, zones and networks."""
