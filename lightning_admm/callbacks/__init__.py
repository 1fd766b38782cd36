"""Lightning callbacks. They say when things happen, and `core` says what."""
