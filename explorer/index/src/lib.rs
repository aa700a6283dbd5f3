//! The SQL index of a FastSet gateway.
