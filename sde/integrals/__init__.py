"""Iterated Ito integrals from Fourier-Legendre series, as in Kuznetsov's paper."""
