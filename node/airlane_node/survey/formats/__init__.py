"""One reader for each kind of file that holds streets, buildings or terrain."""
