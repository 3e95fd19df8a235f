"""Names the units in which the finders publish."""

LENGTH = "Mpc/'littleh'"
MASS = "solMass/'littleh'"
VELOCITY = "km/s"
SHELL_LENGTH = "kpc/'littleh'"
DENSITY = "solMass.'littleh'**2/kpc**3"
ANGULAR_MOMENTUM = "solMass.Mpc.km/(s.'littleh'**2)"
# The power of the scale factor that makes a value physical: lengths are comoving, and velocities are not.
A_EXPONENTS = {"": 0, MASS: 0, VELOCITY: 0, LENGTH: 1, SHELL_LENGTH: 1, ANGULAR_MOMENTUM: 1, DENSITY: -3}
