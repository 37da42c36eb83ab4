"""What each privacy setting publishes and answers."""
