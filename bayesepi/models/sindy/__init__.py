"""SINDy: equations that are learnt from a library of terms."""
