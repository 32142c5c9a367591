"""Starting points for EM, and the search among them."""
