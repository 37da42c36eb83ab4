"""A busy quarter of an hour in which much goes wrong, with amendments and without."""
