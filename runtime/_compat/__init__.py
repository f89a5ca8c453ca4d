"""How the four packages offer their names: on first use, and also under those of earlier releases."""
