"""Starting, watching and ending a model's processes."""
