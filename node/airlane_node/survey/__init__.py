"""What is there: streets, terrain, buildings, zones and sites, read from users' files."""
