"""Posteriors in which each unit has its own draw of some sites, around those that all share."""
