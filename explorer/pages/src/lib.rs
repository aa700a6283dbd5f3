//! The FastSet explorer's pages.
