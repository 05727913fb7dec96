"""The functions of the public interface: they validate at the door, and then hand down."""
