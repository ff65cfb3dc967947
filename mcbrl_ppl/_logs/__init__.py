"""Records of experience: reading them as people keep them, and their likelihood."""
