"""How fast compressed models run. Run each as a module."""
