"""Statistics, files and pages that are made from the record of past flights."""
