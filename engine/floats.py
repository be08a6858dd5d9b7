"""The extremes that keep floating-point arithmetic away from division by zero and from overflow."""

# Added to a divisor that may be zero. It changes no divisor of a meaningful size.
TINY = 1e-300
# Stands for infinity where the value will be stored, compared or multiplied by zero.
HUGE = 1e300
# The same for values that will still be squared or multiplied together.
SMALL = 1e-100
LARGE = 1e100
