"""Planning under limits and for cautious objectives, by column generation."""
