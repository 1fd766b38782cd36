"""Training under constraints, in any loop. Nothing here knows about Lightning."""
