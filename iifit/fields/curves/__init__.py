"""Light curves alone, through fields of any density: simulated on maps, and read by a network."""
