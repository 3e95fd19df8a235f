"""Finds friends-of-friends (FOF) groups, after Appendix B of Riebe et al. (2011)."""
