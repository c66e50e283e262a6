"""Each job from start to end, with a run's record, publication, delivery and alerts."""
