"""The law `auto`: an average over the shapes that real walls have, and its check of other fits."""
