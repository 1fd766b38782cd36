"""The public callbacks. They say when things happen, and `training` says what."""
