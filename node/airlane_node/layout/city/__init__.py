"""The city layout: a chart, three families of airways, and pads that no lane joins."""
