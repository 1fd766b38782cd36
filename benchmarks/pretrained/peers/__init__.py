"""Published methods, each from its own package. A module is imported only when its method runs."""
