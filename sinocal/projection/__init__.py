"""The one projector and its adjoint, for any beam, from its matrices."""
