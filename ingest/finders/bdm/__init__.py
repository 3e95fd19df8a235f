"""Finds spherical haloes and subhalos as bound density maxima (BDM), after Riebe et al. (2011), Appendix A."""
