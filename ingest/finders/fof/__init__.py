"""Friends-of-friends groups, after Appendix B of Riebe et al. (2011)."""
