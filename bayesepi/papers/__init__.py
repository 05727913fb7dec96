"""The papers, each reproduced from its data through the public interface."""
