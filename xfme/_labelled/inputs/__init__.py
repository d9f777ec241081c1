"""The edge: input as users bring it becomes clean arrays here, or is refused."""
