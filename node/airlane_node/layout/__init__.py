"""From a survey to lanes: airways, roundabouts, grids and new sites."""
