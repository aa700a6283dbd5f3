//! The REST API of a FastSet gateway.
