"""The HTML page and its figures, drawn without pyplot to leave a caller's plots alone."""
