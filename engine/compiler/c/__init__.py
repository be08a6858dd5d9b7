"""The back end that writes routines in C99."""
