"""Input as users bring it becomes clean arrays here, or is refused."""
