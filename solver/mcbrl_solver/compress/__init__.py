"""Small policies that keep most of the value: graphs and rulebooks, as arrays."""
