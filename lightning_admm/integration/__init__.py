"""What Lightning needs: hooks, checkpoints and strategies."""
