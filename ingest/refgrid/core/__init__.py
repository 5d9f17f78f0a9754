"""What every stage shares: errors, arrays, CRSs and geodesy, units, and compiled kernels."""
