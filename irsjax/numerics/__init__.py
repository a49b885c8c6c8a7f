"""Safe gradients, variates, special functions, quadrature, pytrees and argument checks."""
