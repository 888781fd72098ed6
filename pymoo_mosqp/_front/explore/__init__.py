"""The explorer: searches that propose starts in other valleys and on other pieces of the front."""
