"""`tune`: its request, controller families, metrics and search strategies."""
