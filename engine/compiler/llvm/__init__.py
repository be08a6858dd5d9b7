"""The back end that turns a program into vector machine code for this processor."""
