"""Files: how they are written, and what each version holds."""
