"""Where the futures of a weak derivative's phantoms come from."""
