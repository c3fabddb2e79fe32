"""The markers of a codestream and the boxes of a JP2 file (T.800 annexes A and I)."""
