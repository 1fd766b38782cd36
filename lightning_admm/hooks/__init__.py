"""What the mixin does around the module's own hooks."""
