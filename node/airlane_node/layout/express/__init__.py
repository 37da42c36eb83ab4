"""The express layout: long level airways that cross at different heights, joined by ramps."""
