//! SETL, the contract language of FastSet.
