"""Which rows a law is fitted to, by their regime of flow."""
