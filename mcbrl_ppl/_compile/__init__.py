"""K worlds compiled together: the record that all later stages take, and its public face."""
