"""The observation, the response and the cost. Arrays only."""
