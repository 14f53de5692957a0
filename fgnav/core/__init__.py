"""What all of fgnav's packages share. It knows no robot, and is no part of the public API."""

__all__: list[str] = []
