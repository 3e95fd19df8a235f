"""Bound density maxima: spherical haloes and subhalos, after Riebe et al. (2011), Appendix A."""
